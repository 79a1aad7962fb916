kind: varactor
resonance_range: [0.9, 1.1]  # multiples of the carrier
damping: 0.025
bits: null  # n: only 2^n evenly spaced resonances
groups: null  # [[3, 4], [5, 6]]: ports or elements, counted from 1, that share one bias
