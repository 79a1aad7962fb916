kind: gnn
num_layers: 3
width: 32
