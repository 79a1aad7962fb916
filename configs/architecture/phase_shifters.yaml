# @package _global_
defaults:
  - override /hardware: phase_shifter
