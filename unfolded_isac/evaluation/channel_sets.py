"""A scenario's training, validation and test channels, as files for other programs."""

from pathlib import Path
from typing import Any

from unfolded_isac.channels.base import SPLITS
from unfolded_isac.config.scenario import Scenario
from unfolded_isac.evaluation.problem_file import channel_arrays, shared_arrays
from unfolded_isac.io.atomic import refuse_to_overwrite, scratch_folder
from unfolded_isac.io.npz import NpzWriter
from unfolded_isac.io.results import as_mat


def write_channel_sets(
    scenario: Scenario, folder: Path, with_mat: bool, overwrite: bool
) -> list[str]:
    """Each file has the format of problem.npz. It returns their names."""
    names = [f"{x}.{suffix}" for x in SPLITS for suffix in ("npz", "mat")[: 1 + with_mat]]
    if not overwrite:
        refuse_to_overwrite(folder / name for name in names)
    config: dict[str, Any] = scenario.config()
    with scratch_folder(folder, ".unfinished-") as stage:
        for split in SPLITS:
            writer = NpzWriter(path := stage / f"{split}.npz")
            for rows in scenario.chunks(scenario.counted(scenario.rows(split))):
                channels = scenario.channels(split, rows)
                problem = scenario.as_known(scenario.problem(channels), split, rows)
                writer.append(channel_arrays(channels, problem))
            writer.finish(shared_arrays(channels, problem, config))
            if with_mat:
                as_mat(path)
        for name in names:
            (stage / name).replace(folder / name)
    return names
