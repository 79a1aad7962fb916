"""Users' own elements, as tables by state and frequency. See docs/element_tables.md.

`blocks` reads text with the help of `headings`, and `complex_columns` makes complex numbers of
its columns. `two_ports` reads Touchstone files. `states` names and orders the states, and `entries`
chooses the weight. `hardware/elements/table.py` joins these.
"""
