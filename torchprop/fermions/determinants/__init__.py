"""States of a fixed number of electrons of each spin, as amplitudes of determinants."""
