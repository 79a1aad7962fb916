"""`reproduce.py` and `isac-reproduce`."""

from unfolded_isac.cli.app import launch


def main() -> None:
    launch("reproduce")
