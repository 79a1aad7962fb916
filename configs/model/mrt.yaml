kind: mrt
num_layers: 20
