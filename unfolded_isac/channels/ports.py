"""Generated channels for an antenna whose ports have embedded patterns."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from unfolded_isac.channels.source import Supply
from unfolded_isac.physics.channels import Channels, Origin
from unfolded_isac.physics.embedded import Patterns
from unfolded_isac.physics.sphere import POLARISATIONS

WEAK_SHARE = 0.2


def at_ports(supply: Supply, scale: float) -> Supply:
    """In the phasors of the Touchstone file, as a channel file's are. They were `scale` times H."""

    def draw(*arguments: Any) -> Channels:
        found = supply.draw(*arguments)
        return replace(
            found,
            gains=found.gains.conj(),
            clutter=None if found.clutter is None else found.clutter.conj(),
            time_sign=1,
            element_sign=-1,
            pattern=None,
            origin=Origin(np.arange(supply.system.num_elements), scale),
        )

    return replace(supply, draw=draw)


def check_polarisation(patterns: Patterns, places_m: np.ndarray, chosen: str) -> None:
    def heard(name: str) -> float:
        return float((abs(patterns.channel(places_m, name)) ** 2).sum())

    if (share := heard(chosen) / (heard("theta") + heard("phi") + 1e-300)) < WEAK_SHARE:
        warnings.warn(
            f"With channels.polarisation={chosen}, the receivers get only {share:.0%} of the power "
            f"that reaches them. Did you mean {max(POLARISATIONS, key=heard)}?",
            stacklevel=1,
        )
