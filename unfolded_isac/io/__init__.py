"""Files: safe writing, checkpoints and results, and the formats of other programs.

It knows no antenna and no problem. A reader gives arrays, or says why it cannot.
"""
