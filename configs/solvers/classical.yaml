# @package solvers.classical
kind: classical
checkpoint: null  # null: the shipped steps for the hardware and utility
iterations: null  # null: as many as it was tuned for; 200 if shipped
tolerance: 1.0e-4
num_starts: null  # null: one start; more need tolerance=0
label: null
