# @package solvers.gnn
kind: gnn
checkpoint: null  # null: the shipped one for the hardware and utility
label: null
