# @package _global_
# A radar that a DMA can be: it listens through its feeds, among clutter, and can measure a delay.
radar:
  receiver: feeds
  num_clutter: 4
objective:
  max_sidelobe_db: -20.0
