"""A batch of design problems, with its objective, gradients and bounds."""
