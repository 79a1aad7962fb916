# @package _global_
# A physical link budget: 28 GHz, 400 MHz, 30 dBm, and receivers 5 to 20 m away.
system:
  carrier_hz: 28.0e+9
  bandwidth_hz: 400.0e+6
  power_dbm: 30.0
  noise_figure_db: 7.0
objective:
  utility: rate
channels:
  range_m: [5.0, 20.0]
