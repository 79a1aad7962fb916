"""A compiled solver as a C library. docs/c_library.md describes it for its users.

1. `steps` lists what `solve` does: programs, and copies of some subcarriers.
2. `interface` writes the three functions of the library, which run those steps.
3. `texts` fills the templates of the header, the example and the Makefile.
"""

from unfolded_isac.jit.c.library import c_library

__all__ = ["c_library"]
