"""Run `python reproduce.py --help` for the settings."""

from unfolded_isac.cli.reproduce import main

if __name__ == "__main__":
    main()
