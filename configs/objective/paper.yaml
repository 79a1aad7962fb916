weight: 0.4  # 1 serves only the users, 0 only the radar
min_sinr_db: 0.0  # for every user, or a list with one for each
utility: sinr  # or rate, or your own module.Class
barrier_weight: 1.0
barrier_floor: 0.02
min_radar_snr_db: null  # a floor for every target, or a list with one for each
max_sidelobe_db: null  # a limit on the sidelobes of the range profile, such as -20
position_weight: 0.0  # of -log2(position bound in metres)
terms: []  # your own, as in [{kind: module.Class, weight: 2}]
goal: utility  # or fairness, least_power
qos: soft  # or strict
user_weights: null  # for every user, or a list with one for each
min_rate: null  # in bit per OFDM symbol, so summed over subcarriers; it replaces min_sinr_db
