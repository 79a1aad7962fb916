kind: zf
num_layers: 20
