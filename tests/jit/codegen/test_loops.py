"""Formulas whose loops are shared, written out or folded, at sizes around each of the limits."""

import pytest
import torch

from tests.jit.codegen.formula import compiled_results
from unfolded_isac.jit.codegen.machine import Processor

pytestmark = pytest.mark.optimised


def formulas_of(lanes, rows, chains, length, real):
    generator = torch.Generator().manual_seed(0)
    shapes = [(lanes, rows, chains, length), (lanes, chains * length), (lanes, chains, rows)]
    inputs = [torch.randn(x, generator=generator, dtype=real.to_complex()) for x in shapes]

    def formulas(follow):
        paths, flat, beams = (follow(x.clone()) * 1.5 for x in inputs)
        weights = (flat * flat).unflatten(1, (chains, length))
        power = weights.abs()
        channel = (paths * weights[:, None]).sum(-1)
        received = channel @ beams
        shifted = torch.cat([power[..., 1:], power[..., :1]], -1) * power
        best = power.argmax(-1, True)
        running = [weights[..., 0]]
        for place in range(1, min(length, 20)):
            running.append(running[-1] * 0.5 + weights[..., place])
            running[-1] = running[-1] / (1 + running[-1].abs())
        return [
            received * received.mT,
            torch.stack(running, -1),
            power.sum(-1),
            power.sum(1),
            power.flatten(1).sum(0) + power.amax(0).flatten(),
            (power / power.sum((0, 2), keepdim=True)).amin((0, 1)),
            shifted.flatten(1) - power.mean(),
            shifted.gather(-1, best),
            (paths * channel[..., None].conj()).sum((0, 1)),
        ]

    return formulas


@pytest.mark.parametrize(
    ("lanes", "rows", "chains", "length", "real", "register_bytes"),
    [
        (11, 4, 5, 10, torch.float, 32),
        (11, 4, 5, 10, torch.double, 64),
        (1, 3, 2, 13, torch.double, 32),
        (3, 2, 3, 3, torch.float, 16),
        (8, 13, 4, 4, torch.float, 64),
        (35, 7, 7, 20, torch.float, 32),
        (64, 11, 2, 5, torch.double, 16),
        (5, 5, 5, 5, torch.double, 32),
    ],
)
def test_they_agree_with_pytorch(lanes, rows, chains, length, real, register_bytes, monkeypatch):
    monkeypatch.setattr(Processor, "register_bytes", register_bytes)
    formulas = formulas_of(lanes, rows, chains, length, real)
    found = compiled_results(formulas, lanes, real)
    for result, expected in zip(found, formulas(torch.clone), strict=True):
        limit = 200 * torch.finfo(real).eps * expected.abs().max()
        assert (result - expected).abs().max() <= limit
