"""python -m benchmarks FOLDER: measure everything in one run, and write report.md and race.png."""

import argparse
import warnings
from functools import partial
from pathlib import Path

from benchmarks import (
    arithmetic,
    c_library,
    ofdm,
    race,
    release,
    scaling,
    speed,
    startup,
    tracking,
    training,
)
from unfolded_isac.io.atomic import write_text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if folder.exists():
        parser.error(f"{folder} already exists.")
    warnings.filterwarnings("ignore", "Receivers lie|The steps of")
    sections = []
    for measure in (
        release.against_release,
        training.training,
        speed.latency,
        speed.compiled_paths,
        tracking.tracking,
        speed.throughput,
        speed.iteration,
        arithmetic.share_of_peak,
        scaling.system_size,
        ofdm.cost,
        c_library.against_python,
        startup.startup,
        scaling.whole_commands,
        partial(race.race, folder / "race.png"),
    ):
        sections.append(measure())
        print(sections[-1], flush=True)
        write_text(folder / "report.md", "\n".join(sections))
    print(f"Written to {folder}")


main()
