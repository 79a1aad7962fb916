"""The far field of each port of a multiport, and the checks on an export of them."""
