# A 50 ohm line of smooth copper.
permittivity: 2.2
loss_tangent: 0.0009
height_m: 0.787e-3
width_m: 2.4e-3
thickness_m: 35.0e-6
resistivity_ohm_m: 1.68e-8
roughness_m: 0.0
