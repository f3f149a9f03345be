name: molecule
atoms: ???  # such as 'Li 0 0 0; H 0 0 1.6', or the path of an .xyz file
basis: sto-3g
charge: 0
spin: null  # the electrons of spin up minus those of spin down; by default as few as can be
unit: angstrom  # or bohr
stretch: 1.0  # multiplies all coordinates; sweep over it for a dissociation curve
frozen: null  # the number of lowest orbitals that stay filled, or a list
active: null  # the number of orbitals that are kept, or a list
spin_order: blocked  # or interleaved
