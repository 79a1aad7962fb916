kind: estimator
num_layers: 5
