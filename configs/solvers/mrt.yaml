# @package solvers.mrt
kind: mrt
checkpoint: null  # null: the shipped one for the hardware and utility
iterations: null  # null: its number of layers
num_starts: null  # null: one start
label: null
