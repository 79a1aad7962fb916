receiver: paper  # a receive chain for each element; or feeds
false_alarm: 1.0e-6
num_clutter: 0  # scatterers at random places
clutter_db: 20.0  # how much stronger than a target each reflects
clutter_positions_m: null  # or at these places: [[x, y, z], ...]
clutter_receivers: null  # or these receivers of a channel file
