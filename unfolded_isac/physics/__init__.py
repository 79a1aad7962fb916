"""The array, its microstrips and elements, and the near-field channel."""
