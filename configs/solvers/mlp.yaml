# @package solvers.mlp
kind: mlp
checkpoint: null  # none ships, since its sizes are fixed
label: null
