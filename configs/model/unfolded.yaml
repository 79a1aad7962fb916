kind: unfolded
num_layers: 20
normalise: true  # false: raw gradients, as printed in the paper
