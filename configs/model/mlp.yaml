kind: mlp
num_layers: 3
width: 128
