# @package solvers.zf
kind: zf
checkpoint: null  # null: the shipped one for the hardware and utility
iterations: null  # null: its number of layers
num_starts: null  # null: one start
label: null
