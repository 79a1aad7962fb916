# @package _global_
# Varactors that couple through the air.
defaults:
  - override /hardware: varactor
  - override /feed: coupled
task: coupled_v1
objective: {utility: rate}
channels: {pattern: dipole}
