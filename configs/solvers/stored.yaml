# @package solvers.stored
kind: stored
path: null  # a design's .npz or .mat, or a table of the elements' settings
feeds: null  # a table of the feeds; without any precoder, the best one is designed
label: null
