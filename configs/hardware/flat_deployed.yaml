# Designed as if the elements were flat, then scored on Lorentzian ones.
defaults: [lorentzian, _self_]

kind: flat_deployed
damping: 0.1  # of every element, as a multiple of the carrier
