# [(batch,) user, rx_ant, tx_ant, subcarrier]
defaults: [file, _self_]

axes: ["realisation?", receiver, single, element, subcarrier]
grid: upward
simulator: deepmimo
