# With model=unfolded_wmmse: its inner steps are linear, and bear more feedback.
updates: 300
feedback: 0.7
validate_every: 50
