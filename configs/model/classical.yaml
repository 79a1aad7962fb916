# Tuned on a grid, so the training section does not apply.
kind: classical
iterations: 200
normalise: false
