kind: gauss_newton
num_layers: 10
jumps: true  # false: no element jumps to a distant state
