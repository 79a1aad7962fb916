# The loaded line, with coupling through the air.
defaults: [loaded, _self_]

kind: coupled
aware: true  # false: design without the coupling, and score with it
