# @package _global_
# Varactors on microstrips, with their coupling.
defaults:
  - override /hardware: varactor
  - override /feed: coupled
