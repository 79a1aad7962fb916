# Paths.cfr of Sionna RT: [(batch,) rx, rx_ant, tx, tx_ant, time, frequency].
defaults: [file, _self_]

axes: ["realisation?", receiver, antenna, single, element, realisation, subcarrier]
element_order: position
grid: fft
simulator: sionna
