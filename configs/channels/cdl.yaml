# 3GPP TR 38.901, from Sionna. The settings of near_field place only the targets.
defaults: [near_field, _self_]

kind: cdl
profile: C  # A, B or C; D or E have a line of sight
delay_spread_s: 100.0e-9
