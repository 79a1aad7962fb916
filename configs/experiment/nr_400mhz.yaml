# @package _global_
# A 5G carrier of 400 MHz at 28 GHz: 264 resource blocks of 12 subcarriers, 120 kHz apart.
# It serves an urban microcell, and needs the extra sionna.
defaults:
  - override /channels: umi
  - override /hardware: varactor
  - override /feed: loaded
  - override /solvers: [structured, gauss_newton, zf]

system:
  carrier_hz: 28.0e+9
  num_subcarriers: 3168
  bandwidth_hz: 380.16e+6
  subband_size: 48
  power_dbm: 40.0
  noise_figure_db: 7.0
objective:
  utility: rate
channels:
  range_m: [10.0, 50.0]
