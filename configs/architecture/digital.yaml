# @package _global_
defaults:
  - override /hardware: digital

system:
  budget: fed
