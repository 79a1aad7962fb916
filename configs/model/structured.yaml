kind: structured
num_layers: 44
num_starts: 6
