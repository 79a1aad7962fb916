kind: varactor
resonance_range: [0.9, 1.1]  # multiples of the carrier
damping: 0.025
bits: null  # n: only 2^n evenly spaced resonances
