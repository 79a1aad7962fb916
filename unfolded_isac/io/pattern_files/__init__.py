"""Embedded patterns from HFSS, CST, MATLAB or NumPy."""
