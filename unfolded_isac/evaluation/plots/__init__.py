"""Pictures, drawn from saved results only."""
