# @package solvers.structured
kind: structured
checkpoint: null  # null: the shipped one for the utility
iterations: null  # null: its number of layers
num_starts: null  # null: as trained; 4 if shipped
stops_early: null  # false: every channel gets all layers
retries: null  # more runs for a starved channel; 8 if shipped
finishing_layers: null  # on a coupled feed, after a draft on the loaded line; 0: no draft
courses: null  # false: the same two races for every kind of problem
label: null
