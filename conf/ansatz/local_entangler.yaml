name: local_entangler
depth: 3
entangler: cz  # or cx
