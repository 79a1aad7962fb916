kind: unfolded_wmmse
num_layers: 10
inner_steps: 4  # in place of the matrix inverse
