# @package _global_
# The textbook problem: the sum rate of a digital array, with no target and no QoS.
defaults:
  - override /hardware: digital
  - override /channels: rayleigh
  - override /solvers: [structured, wmmse, unfolded_wmmse, gnn]

system:
  num_microstrips: 4  # the antennas
  elements_per_microstrip: 1
  num_users: 4
  num_subcarriers: 1
objective:
  utility: rate
  weight: 1.0
  barrier_weight: 0.0
channels:
  reflection: 0.0
