kind: near_field
count: null  # null: 100 to evaluate, 4096 to train
range_m: [0.5, 1.4]
max_angle_deg: 60.0
user_positions_m: null  # [[x, y, z], ...], with boresight along +z
target_position_m: null
pattern_exponent: 2.0
reflection: 1.0
noise_power: 1.0
cross_section_m2: 1.0  # with system.power_dbm, in place of reflection
pattern: cosine  # or dipole
polarisation: x  # of the receivers, with feed.patterns; or y, theta, phi, lhcp, rhcp
