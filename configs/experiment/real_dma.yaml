# @package _global_
# An antenna that can be built: 3-bit varactors in slots a quarter of a wavelength apart, coupled.
defaults:
  - override /hardware: varactor
  - override /feed: coupled

hardware:
  bits: 3
system:
  spacing: 0.25
  elements_per_microstrip: 19  # as long as the paper's array
  power_dbm: 10.0
  noise_figure_db: 7.0
objective:
  utility: rate
channels:
  pattern: dipole
  range_m: [5.0, 20.0]
