# The output of fr: [rx_ant, tx_ant, carrier, snapshot], with one rx_ant for each receiver.
# With one such array for each user, rx_ant has its antennas.
defaults: [file, _self_]

axes: [receiver, element, subcarrier, realisation]
grid: upward
simulator: quadriga
