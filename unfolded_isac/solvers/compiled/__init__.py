"""The Numba back end: inference on the CPU, layer for layer what the PyTorch solvers compute."""
