"""From the `model` section to a network, and back."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from unfolded_isac.channels.pilots import Estimator
from unfolded_isac.common.building import arguments_of, build, convert, find_class, is_plain, plain
from unfolded_isac.common.errors import InputError, check_range, last_line
from unfolded_isac.hardware.elements.base import ElementModel
from unfolded_isac.networks.estimator import UnfoldedEstimator
from unfolded_isac.networks.gauss_newton import GaussNewton
from unfolded_isac.networks.gnn import Gnn
from unfolded_isac.networks.mlp import Mlp
from unfolded_isac.networks.unfolded import Unfolded
from unfolded_isac.networks.unfolded_wmmse import UnfoldedWmmse
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.networks.variants import Classical, MaximumRatio, ZeroForcing
from unfolded_isac.problem.problem import Problem, without_truth
from unfolded_isac.solvers.base import MAX_ITERATIONS, Solver
from unfolded_isac.solvers.line_search import LineSearch
from unfolded_isac.solvers.sca import Sca
from unfolded_isac.solvers.wmmse import Wmmse
from unfolded_isac.structured.reference import Reference
from unfolded_isac.structured.solver import Structured

SOLVERS: dict[str, type[nn.Module]] = {
    "unfolded": Unfolded,
    "classical": Classical,
    "line_search": LineSearch,
    "mrt": MaximumRatio,
    "zf": ZeroForcing,
    "structured": Structured,
    "gauss_newton": GaussNewton,
    "wmmse": Wmmse,
    "unfolded_wmmse": UnfoldedWmmse,
    "gnn": Gnn,
    "mlp": Mlp,
    "sca": Sca,
    "reference": Reference,
}
SUPPLIED = ("hardware", "problem")
"""A constructor that has an argument of such a name is given the scenario's."""
WITHOUT_UNITS = (Structured, GaussNewton)
"""What these learn has no unit and no size, so it serves any scenario."""


def learns(kind: type) -> bool:
    return issubclass(kind, Unrolled | Structured) or not issubclass(kind, Solver)


MODELS = {name: kind for name, kind in SOLVERS.items() if learns(kind)}

MODELS["estimator"] = UnfoldedEstimator


def is_estimator(kind: Any) -> bool:
    return issubclass(find_class(kind, MODELS, nn.Module, "model.kind"), Estimator)


def build_model(
    values: Mapping[str, Any],
    hardware: ElementModel | None,
    problem: Problem | None,
    section: str = "model",
) -> nn.Module:
    """An untrained network, in the problem's precision and on its device."""
    arguments = dict(values)
    kind = find_class(arguments.pop("kind", None), MODELS, nn.Module, f"{section}.kind")
    if inspect.isabstract(kind):
        missing = " and ".join(sorted(kind.__abstractmethods__))  # type: ignore[attr-defined]
        raise InputError(f"{section}.kind: {kind.__name__} needs the method {missing}.")
    is_stack = issubclass(kind, Unrolled) and "iterations" not in arguments_of(kind)
    iterations = arguments.pop("iterations", None) if is_stack else None
    for name, value in zip(
        SUPPLIED, (hardware, problem and without_truth(problem[:1])), strict=True
    ):
        if name in arguments_of(kind) and name in arguments:
            raise InputError(f"{section}.{name} is not a setting: it comes from the scenario.")
        if name in arguments_of(kind) and value is not None:
            arguments[name] = value
    network = build(kind, arguments, section)
    vars(network)["_arguments"] = arguments
    if iterations is not None:  # Every stack of layers has this setting.
        vars(network)["iterations"] = convert(iterations, int, f"{section}.iterations")
        check_range(f"{section}.iterations", vars(network)["iterations"], 0, MAX_ITERATIONS)
        arguments["iterations"] = iterations
    return network if problem is None else placed(network, problem.frequencies)


def placed(network: nn.Module, like: Tensor) -> nn.Module:
    """In the precision of this real tensor, and on its device. `to` would drop imaginary parts."""

    def moved(values: Tensor) -> Tensor:
        kind = like.dtype.to_complex() if values.is_complex() else like.dtype
        is_whole = not (values.is_complex() or values.is_floating_point())
        return values.to(like.device, values.dtype if is_whole else kind)

    return network._apply(moved)


def model_section(network: nn.Module, given: Mapping[str, Any]) -> dict[str, Any]:
    """What builds the network again: the arguments that are given, remembered, or its defaults."""
    kind, names = type(network), {y: x for x, y in MODELS.items()}
    defaults = {x.name: x.default for x in arguments_of(kind).values() if is_plain(x.default)}
    values = {**defaults, **vars(network).get("_arguments", {}), **given}
    values = {x: y if is_plain(y) else plain(y) for x, y in values.items() if x not in SUPPLIED}
    for name, value in values.items():
        if name == "kind" or not is_plain(value):
            raise InputError(
                f"a checkpoint cannot hold the argument {name} of {kind.__name__}. Arguments must "
                "be numbers, text, or lists and dictionaries of them, and none may be called kind."
            )
    return {"kind": names.get(kind, f"{kind.__module__}.{kind.__qualname__}"), **values}


def why_not_rebuilt(network: nn.Module, section: Mapping[str, Any]) -> str | None:
    """Why a checkpoint with this section would not give the same network, if it would not."""
    kind, arguments = type(network), {x: y for x, y in section.items() if x != "kind"}
    if "_arguments" in vars(network) or arguments_of(kind).keys() & SUPPLIED:
        return None
    try:
        with torch.random.fork_rng(devices=[]):
            again = build(kind, arguments, "")
    except Exception as error:  # The constructor is the user's.
        return last_line(error)
    own, other = _outline(network), _outline(again)
    differing = [x for x, value in other.items() if value is not None and own.get(x) != value]
    differing += [x for x in network.state_dict() if x not in other]
    if differing:
        return f"with the arguments {arguments}, its {differing[0]} would be another."
    return None


def _outline(network: nn.Module) -> dict[str, Any]:
    """The shapes of its weights, and the settings of its parts. None is one that is not known."""
    outline = {
        name: x.shape if isinstance(x, Tensor) and not is_lazy(x) else None
        for name, x in network.state_dict(keep_vars=True).items()
    }
    for path, part in network.named_modules():
        for name in arguments_of(type(part)):
            value = vars(part).get(name)
            outline.setdefault(f"{path}.{name}".lstrip("."), value if is_plain(value) else None)
    return outline
