"""`evaluate.py` and `isac-evaluate`."""

from unfolded_isac.cli.app import launch


def main() -> None:
    launch("evaluate")
