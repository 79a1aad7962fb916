kind: phase_shifter
bits: null  # n: only 2^n phases
loss_db: 0.0
