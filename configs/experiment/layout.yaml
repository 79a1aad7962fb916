# @package _global_
# For evaluate.py: the beams for one chosen layout.
defaults:
  - override /solvers: [structured]

objective:
  utility: rate
  weight: 0.8
channels:
  count: 1
  user_positions_m: [[-0.35, 0.2, 0.6], [0.3, 0.35, 0.8], [0.0, -0.45, 0.7]]
  target_position_m: [0.3, -0.1, 0.6]
