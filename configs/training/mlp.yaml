# With model=mlp: many weights need many updates, and short ones.
updates: 2000
learning_rate: 0.005
validate_every: 250
