"""The user's own element, as a table of weights by state and frequency."""
