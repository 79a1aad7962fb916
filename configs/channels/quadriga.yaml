# The output of fr: [rx_ant, tx_ant, carrier, snapshot], with one rx_ant for each receiver.
defaults: [file, _self_]

axes: [receiver, element, subcarrier, realisation]
grid: upward
simulator: quadriga
