"""From pilots to an estimate of the users' channels. This stage comes before any solver."""
