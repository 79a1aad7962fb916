channel_db: null  # the error of the channel estimate, such as -20
resonance: null  # the relative error of each resonance, such as 0.003
outage: 0.05  # the share of draws that may miss QoS
aware: true  # whether structured and reference design for the errors
draws: 200
