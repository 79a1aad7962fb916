"""Random formulas of every operation with a rule, on zeros, negative values, infinities and NaN."""

import math
import random

import pytest
import torch

from tests.jit.codegen.formula import compiled_results
from unfolded_isac.jit.codegen import rules
from unfolded_isac.jit.codegen.graph import ancestors
from unfolded_isac.jit.codegen.recorder import Recorder

pytestmark = pytest.mark.optimised

SIDE = 6
NAMES = "neg reciprocal sqrt rsqrt abs angle exp log log2 log1p sin cos tanh floor trunc round erf"
REAL = [
    *(lambda x, y, name=name: getattr(x, name)() for name in NAMES.split()),
    *(lambda x, y, name=name: getattr(x, name)(y) for name in ("add", "sub", "mul", "div")),
    *(lambda x, y, name=name: getattr(x, name)(y) for name in ("maximum", "minimum")),
    *(
        lambda x, y, n=n: torch.where(getattr(x, n)(y), x, -y)
        for n in ("lt", "le", "gt", "ge", "eq", "ne")
    ),
    *(lambda x, y, power=power: x**power for power in (0, 2, 3, -2, 0.5, -0.5, 1.5)),
    *(
        lambda x, y, n=n: getattr(x, n)(1, keepdim=True) + y
        for n in ("sum", "mean", "amax", "amin")
    ),
    *(lambda x, y, n=n: getattr(x, n)(y) for n in ("remainder", "fmod", "floor_divide")),
    lambda x, y: x.ceil() + torch.atan2(x + 0.3, y + 0.3),
    lambda x, y: x.clamp(-1, 1).tan(),
    lambda x, y: x.copysign(y.clamp_min(-2).clamp_max(2).exp() - 0.9),
    lambda x, y: x.clamp_min(y).clamp_max(1.5) + 0.25,  # Of 0 and -0, either may win.
    lambda x, y: x.abs() ** y.clamp(-2, 2),
    lambda x, y: 0 * x + (0 - y),
    lambda x, y: torch.addcmul(x, x, y, value=0.5).add(y, alpha=2),
    lambda x, y: (x.bool() & ~(y > 0) | (x < -1)).to(x.dtype),
    lambda x, y: torch.where(x.abs() < 99, x, 0).long().to(x.dtype),
    lambda x, y: x.max() + y.min() + y.clone().detach(),
    lambda x, y: x.gather(1, y.argmax(1, True).expand(SIDE, SIDE)),
    lambda x, y: x.t() + y.permute(1, 0).diagonal()[None],
    lambda x, y: torch.cat([x[:, :2], y[:, 2:]], 1).view(-1).unsqueeze(0).squeeze(0).view_as(x),
    lambda x, y: torch.stack([x, y]).transpose(1, 2)[1].reshape(-1).view(SIDE, SIDE),
    lambda x, y: x @ y,
    lambda x, y: torch.einsum("ab,cb->ac", x, y),
]
COMPLEX = [
    lambda x, y: x * y - x.conj() / (y.abs() + 1j),
    lambda x, y: torch.conj_physical(x).exp() / (2 + y.abs() + 1j * y.real),
    lambda x, y: torch.polar(x.abs(), (y + 0.3j + 0.1).angle()),
    lambda x, y: torch.complex(x.imag, y.conj().imag) ** 2,
    lambda x, y: torch.where(x == y.conj(), x, y) + x.bool().to(x.dtype),
]


def formula(seed, operations):
    """Each operation comes first, in the middle and last for some seed."""
    stream = random.Random(seed)

    def run(values):
        values = list(values)
        for place in range(3):
            is_due = place == seed % 3
            operation = (
                operations[seed // 3 % len(operations)] if is_due else stream.choice(operations)
            )
            values.append(operation(values[-1], stream.choice(values)))
        return values[-1]

    return run


def inputs(kind):
    """Sums of these are exact, so that no rounding decides a comparison."""
    special = [math.inf, -math.inf, math.nan] * (not kind.is_complex)
    pool = torch.tensor([0, 0, 1, -1, 0.5, -2.5, 3, 1.75, -0.375] * 2 + special, dtype=kind)
    places = torch.randint(len(pool), (4, SIDE, SIDE), generator=torch.Generator().manual_seed(0))
    values = pool[places]
    return values[:2] + 1j * values[2:] if kind.is_complex else values[:2]


@pytest.mark.parametrize(
    ("kind", "tolerance"), [(torch.double, 1e-9), (torch.float, 1e-3), (torch.cdouble, 1e-9)]
)
def test_both_back_ends_agree(kind, tolerance):
    operations, values = COMPLEX if kind.is_complex else REAL, inputs(kind)
    seeds = range(3 * len(operations))

    def formulas(follow):
        followed = [follow(x.clone()) for x in values]
        return [formula(seed, operations)(followed) for seed in seeds]

    found = compiled_results(formulas, SIDE, kind.to_real())
    for seed, result, expected in zip(seeds, found, formulas(torch.clone), strict=True):
        close = {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
        torch.testing.assert_close(result, expected, **close, msg=lambda x, n=seed: f"{n}: {x}")


def test_the_formulas_use_every_rule():
    recorder, results = Recorder(), []
    cases = ((REAL, inputs(torch.double)), (COMPLEX, inputs(torch.cdouble)))
    with recorder.recording():
        for operations, pair in cases:
            x, y = (recorder.input(values) for values in pair)
            results += recorder.node([operation(x, y) for operation in operations])
    used = {node.operation for node in ancestors(results)}
    synonyms = {"_neg_view", "conj_physical", "_conj_physical", "_reshape_alias", "_unsafe_view"}
    assert {*rules.ENTRYWISE, *rules.REDUCTIONS, *rules.VIEWS} - used <= synonyms
