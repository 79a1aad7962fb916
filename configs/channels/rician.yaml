defaults: [near_field, _self_]

kind: rician
taps: 4
rician_db: 3.0  # the line of sight over the rest
