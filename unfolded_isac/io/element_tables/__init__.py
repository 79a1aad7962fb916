"""Users' own elements, as tables of weights by state and frequency. See docs/hardware.md.

`blocks` reads text with the help of `headings`, and `parts` makes complex numbers of
its columns. `states` names and orders the states, `entries` chooses the weight, and `table` joins
these.
"""
