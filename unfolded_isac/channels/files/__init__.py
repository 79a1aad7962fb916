"""Users' own channels. docs/channels.md has a recipe for each source.

`settings` says what a file holds, `search` finds the arrays, `layout` names their axes, `band`
gives the frequencies, `receivers` says who is who, and `reader` joins these.
"""
