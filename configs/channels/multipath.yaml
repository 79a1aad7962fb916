defaults: [near_field, _self_]

kind: multipath
scatterers: 4  # for each user
rician_db: 3.0  # the line of sight over the rest
