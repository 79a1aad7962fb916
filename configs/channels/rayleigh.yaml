defaults: [near_field, _self_]

kind: rayleigh
taps: 4
