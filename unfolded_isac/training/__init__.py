"""Learning a solver's steps, and the TensorBoard log of it."""
