# [(batch,) user, rx_ant, tx_ant, subcarrier]
defaults: [file, _self_]

axes: ["realisation?", receiver, antenna, element, subcarrier]
grid: upward
simulator: deepmimo
