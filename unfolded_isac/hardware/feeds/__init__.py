"""From the elements' responses to the effective channel, and back. Also the power budgets."""
