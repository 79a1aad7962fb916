"""The optional package Sionna, used without any effect on the caller's random numbers."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Any

import torch

from unfolded_isac.common.errors import InputError
from unfolded_isac.common.operations import seeded

ON_THE_CPU: dict[str, Any] = {"device": "cpu", "precision": "double"}
"""For each of its objects, so that a caller's own `sionna.phy.config` changes no result."""


def check_installed(setting: str) -> None:
    if find_spec("sionna") is None:
        raise InputError(
            f'{setting} needs Sionna: install the extra, as in pip install ".[sionna]".'
        )


@cache
def module(name: str) -> Any:
    """Such as `phy.channel`. Importing Sionna seeds all of PyTorch's generators anew."""
    with torch.random.fork_rng(range(torch.cuda.device_count())), torch.inference_mode(False):
        return importlib.import_module(f"sionna.{name}")


@contextmanager
def drawing(*numbers: int) -> Iterator[None]:
    """Sionna draws from this seed. Afterwards its random numbers go on as they would."""
    generator = module("phy").config.torch_rng("cpu")
    before = generator.get_state()
    try:
        with seeded("cpu", *numbers), torch.inference_mode(False), torch.no_grad():
            generator.manual_seed(int(torch.randint(2**62, ())))
            yield
    finally:
        generator.set_state(before)
