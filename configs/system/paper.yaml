num_microstrips: 5
elements_per_microstrip: 10
num_users: 3
user_antennas: 1  # a file gives its own
streams_per_user: 1
num_subcarriers: 11
carrier_hz: 10.0e+9
bandwidth_hz: 1.0e+9
power_db: 10.0  # over the noise power
power_dbm: null  # in place of power_db, for a physical link budget
noise_figure_db: 0.0  # with power_dbm
num_targets: 1
budget: null  # radiated, fed or per_feed; null: radiated, but fed on a loaded feed
num_symbols: 100  # from which a target is located
spacing: 0.5  # between the elements of a microstrip, in carrier wavelengths
microstrip_spacing: 0.5
subband_size: 1  # so many neighbouring subcarriers share one precoder
