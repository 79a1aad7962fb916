# With model=gauss_newton: its layers bear the exact gradient, but its jumps make a batch noisy.
updates: 300
batch_size: 256
learning_rate: 0.02
feedback: 1.0
validate_every: 100
