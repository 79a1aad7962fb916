"""Antennas: from the elements' responses to the effective channel, and back for a gradient."""
