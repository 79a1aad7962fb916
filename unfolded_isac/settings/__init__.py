"""Settings: the shipped ones, how they become objects, and the error that a bad one raises."""
