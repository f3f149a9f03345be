name: fcidump
path: ???
electrons: null  # [spin up, spin down], in place of the file's NELEC and MS2
spin_order: blocked  # or interleaved
