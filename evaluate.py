"""Run `python evaluate.py --help` for the settings."""

from unfolded_isac.cli.evaluate import main

if __name__ == "__main__":
    main()
