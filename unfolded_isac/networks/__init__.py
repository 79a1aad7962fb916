"""Unfolded networks: iterations whose numbers are learned."""
