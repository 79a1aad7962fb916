kind: unfolded_wmmse
num_layers: 20
inner_steps: 4  # in place of the matrix inverse
