# @package solvers.constant
# The best fixed steps at the network's depth: the network without its learning.
kind: classical
checkpoint: constant
iterations: null
label: null
