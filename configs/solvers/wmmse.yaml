# @package solvers.wmmse
kind: wmmse
iterations: 1000
tolerance: 1.0e-5
label: null
