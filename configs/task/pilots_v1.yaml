# @package _global_
# Channels that are estimated from four slots of pilots.
defaults:
  - override /hardware: varactor
  - override /feed: loaded
  - override /channels: multipath
task: pilots_v1
system: {power_db: 20.0}
objective: {utility: rate}
pilots: {slots: 4}
