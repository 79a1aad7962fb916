# @package _global_
# For evaluate.py: what normalising the gradients buys, and what learning the steps buys.
defaults:
  - override /solvers: [unfolded, constant, classical_normalised, unfolded_raw, classical, line_search]
