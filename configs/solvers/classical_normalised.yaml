# @package solvers.classical_normalised
# Fixed steps on normalised gradients, tuned for 200 iterations.
kind: classical
checkpoint: classical_normalised
iterations: null
label: null
