kind: structured
num_layers: 10
num_starts: 4
