# @package solvers.sca
kind: sca
iterations: 30
tolerance: 1.0e-4
label: null
