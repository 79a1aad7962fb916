"""Where a gradient stops being finite: in which layer, at which operation and in which line."""

import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_isac.common.resources import is_users_file
from unfolded_isac.networks.black_box import copy_of
from unfolded_isac.networks.checks import NotFinite
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.problem.point import Point

_CAUSES = (
    " The usual causes are sqrt, abs, a norm or an angle at 0, the log of 0, and a division by 0, "
    "also in the branch that torch.where does not take. Add a small number, as isac.rms does."
)


def origin_of_nan(network: nn.Module, loss_of: Callable[[Any], Tensor]) -> str:
    """Runs a copy of the network once more, with a hook on each step of the backward pass."""
    network, findings = copy_of(network), list[str]()
    for stack in (x for x in network.modules() if isinstance(x, Unrolled)):
        vars(stack)["layer"] = partial(_watched_layer, stack.layer, findings)
    with (
        warnings.catch_warnings(action="ignore"),
        suppress(NotFinite),  # That message names its layer already.
        torch.enable_grad(),
        torch.autograd.detect_anomaly(check_nan=False),  # It keeps each operation's traceback.
    ):
        loss = loss_of(network)
        _watch([loss], "", findings)
        loss.backward()
    return _CAUSES + "".join(findings[:1])


def _watched_layer(layer: Callable[..., Any], findings: list[str], index: int, *given: Any) -> Any:
    point, memory = found = layer(index, *given)
    kept = memory if isinstance(memory, tuple | list) else [memory]
    if isinstance(point, Point):
        _watch([*point.design.parameters, point.precoder, *kept], f" in layer {index}", findings)
    return found


def _watch(results: Iterable[Any], place: str, findings: list[str]) -> None:
    """Hook the operations behind these results that no earlier layer has claimed."""
    pending: list[Any] = [x.grad_fn for x in results if isinstance(x, Tensor)]
    while pending:
        node = pending.pop()
        if node is not None and "watched" not in node.metadata:
            node.metadata["watched"] = True
            operation = re.sub(r"Backward\d*$", "", node.name()).lower()
            frames = node.metadata.get("traceback_", [])
            node.register_hook(partial(_note, findings, f"{place}, at {operation}", frames))
            pending += [x for x, _ in node.next_functions]


def _note(findings: list[str], place: str, frames: list[str], passed: Any, received: Any) -> None:
    if findings or not _are_finite(received) or _are_finite(passed):
        return
    lines = [re.match(r'\s*File "(.*)", (line \d+, in .*)\n\s*(.*)', x) for x in frames]
    own = [f"\n  {x[1]}, {x[2]}: {x[3]}" for x in lines if x and is_users_file(x[1])]
    findings.append(f" Here it begins{place}.{''.join(own[-1:])}")


def _are_finite(gradients: Iterable[Tensor | None]) -> bool:
    return all(x is None or bool(x.isfinite().all()) for x in gradients)
