# @package solvers.structured
kind: structured
checkpoint: null  # null: the shipped one for the utility
iterations: null  # null: its number of layers
num_starts: null  # null: as trained; 6 if shipped
stops_early: null  # false: every channel gets all layers
