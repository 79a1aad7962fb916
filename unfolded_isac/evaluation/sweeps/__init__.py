"""Sweeps, for `evaluate.py --multirun` and for the paper's figures."""
