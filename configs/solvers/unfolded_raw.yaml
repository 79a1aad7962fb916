# @package solvers.unfolded_raw
# The network on raw gradients, as printed in the paper.
kind: unfolded
checkpoint: unfolded_raw
iterations: null
num_starts: null  # null: one start
label: null
