# @package _global_
# The sum rate of a digital array with four antennas and four users.
defaults:
  - override /hardware: digital
  - override /channels: rayleigh
task: textbook_v1
system: {num_microstrips: 4, elements_per_microstrip: 1, num_users: 4, num_subcarriers: 1}
objective: {utility: rate, weight: 1.0, barrier_weight: 0.0}
channels: {reflection: 0.0}
