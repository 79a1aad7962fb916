"""`train.py` and `isac-train`."""

from unfolded_isac.cli.app import launch


def main() -> None:
    launch("train")
