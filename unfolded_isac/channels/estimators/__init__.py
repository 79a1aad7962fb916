"""The estimators that need no back-propagation. The unfolded one is in `networks`."""
