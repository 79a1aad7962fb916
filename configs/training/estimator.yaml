# With model=estimator.
updates: 800
batch_size: 16
learning_rate: 0.02
validate_every: 200
