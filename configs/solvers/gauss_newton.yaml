# @package solvers.gauss_newton
kind: gauss_newton
checkpoint: null  # null: the shipped one for the utility
iterations: null  # null: its number of layers
num_starts: null  # null: one start
label: null
