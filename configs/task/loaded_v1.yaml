# @package _global_
# Varactors on the loaded line.
defaults:
  - override /hardware: varactor
  - override /feed: loaded
task: loaded_v1
objective: {utility: rate}
