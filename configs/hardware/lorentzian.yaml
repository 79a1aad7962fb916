kind: lorentzian
resonance_range: [0.8, 1.2]  # multiples of the carrier
damping_range: [0.005, 0.2]
oscillator_strength: 1.0
