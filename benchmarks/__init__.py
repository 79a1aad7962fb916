"""Measurements of speed, memory and design choices. `make bench` runs the first two."""
