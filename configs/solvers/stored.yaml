# @package solvers.stored
kind: stored
path: null  # a .npz or .mat with a design's precoder and element settings
