# @package _global_
# Users with two antennas and two streams.
defaults:
  - override /channels: multipath
task: streams_v1
system: {user_antennas: 2, streams_per_user: 2, power_db: 25.0}
objective: {utility: rate}
