"""The compiled back end: a solver's own PyTorch formulas, as machine code for one realisation."""
