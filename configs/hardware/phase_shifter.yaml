kind: phase_shifter
bits: null  # n: only 2^n phases
loss_db: 0.0
groups: null  # [[3, 4], [5, 6]]: ports or elements, counted from 1, that share one bias
