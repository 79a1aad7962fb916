# @package solvers.unfolded_wmmse
kind: unfolded_wmmse
checkpoint: null  # null: the shipped one for the hardware
iterations: null  # null: its number of layers
num_starts: null  # null: one start
label: null
