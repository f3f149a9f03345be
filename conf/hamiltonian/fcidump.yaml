name: fcidump
path: ???
spin_order: blocked  # or interleaved
