"""The compiled back end: a solver's stages as machine code, and the call that runs them.

It knows no solver. `networks/compiled.py` and `structured/compiled.py` each supply their `Stages`.
"""
