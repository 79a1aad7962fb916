# @package _global_
# A radar that listens through its feeds, among clutter, with a limit on its sidelobes.
task: radar_v1
objective: {utility: rate, max_sidelobe_db: -20.0}
radar: {receiver: feeds, num_clutter: 4}
