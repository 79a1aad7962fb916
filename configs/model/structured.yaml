kind: structured
num_layers: 52
num_starts: 6
