name: hardware_efficient
depth: 2
rotations: [ry, rz]
entangler: cz  # or cx, rzz, ryz
