kind: structured
num_layers: 28
num_starts: 6
