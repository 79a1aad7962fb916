# R, L and C in series, at each port of feed=multiport.
kind: diode
capacitance_range_f: [0.08e-12, 0.6e-12]
resistance_ohm: 2.0
inductance_h: 1.5e-9
bits: null  # n: only 2^n evenly spaced capacitances
curve: null  # a table of the capacitance against the bias; bits are then steps of the voltage
groups: null  # [[3, 4], [5, 6]]: ports or elements, counted from 1, that share one bias
