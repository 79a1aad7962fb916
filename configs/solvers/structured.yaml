# @package solvers.structured
kind: structured
checkpoint: null  # null: the shipped one for the hardware and utility
iterations: null  # null: its number of layers
num_starts: null  # null: as trained; 4 if shipped
