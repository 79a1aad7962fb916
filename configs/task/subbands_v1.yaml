# @package _global_
# Four subbands of twelve subcarriers.
defaults:
  - override /channels: multipath
task: subbands_v1
system: {num_subcarriers: 48, subband_size: 12, power_db: 30.0}
objective: {utility: rate}
