"""Solvers: one iteration loop, and the starts and steps that feed it."""
