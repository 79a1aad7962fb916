"""Unrolled networks as machine code: their designs, and their gradients for training."""
