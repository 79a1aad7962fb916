feed:
  kind: my_antenna.Crosstalk
  leakage_db: -12
system:
  power_db: -20
objective:
  utility: rate
  terms:
    - kind: my_antenna.QuietSpot
      position_m: [0.0, 0.2, 0.8]
