# A passive line. The dampings are multiples of the carrier.
kind: loaded
guide_damping: 0.01
air_damping: 0.01
