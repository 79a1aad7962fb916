num_microstrips: 5
elements_per_microstrip: 10
num_users: 3
num_subcarriers: 11
carrier_hz: 10.0e+9
bandwidth_hz: 1.0e+9
power_db: 10.0  # over the noise power
