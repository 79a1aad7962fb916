# @package solvers.reference
kind: reference
iterations: 1000
num_starts: 16
label: null
