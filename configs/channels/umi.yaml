# 3GPP TR 38.901, from Sionna. The settings of near_field place only the targets.
defaults: [near_field, _self_]

kind: umi
indoor_share: 0.0  # the probability that a user is indoors
line_of_sight: null  # true or false for all outdoor users; null: random
