# @package _global_
# For evaluate.py: rate and energy efficiency against the fed power, for three arrays of one size.
defaults:
  - override /solvers: [structured]

system:
  power_dbm: 10.0
  noise_figure_db: 7.0
  budget: fed
objective:
  utility: rate
channels:
  pattern: dipole
  range_m: [5.0, 20.0]
pictures:
  enabled: false
plot:
  x: system.power_dbm
  y: [sum_rate_bps, bits_per_joule]
  curves: architecture

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      architecture: dma,phase_shifters,digital
      system.power_dbm: -10,0,10,20,30,40
