"""The paper's figures, as the measurements that each needs."""

from dataclasses import dataclass
from typing import Any

from unfolded_isac.common.errors import InputError
from unfolded_isac.config.scenario import Scenario

BENCHMARKS = ("structured", "unfolded", "classical", "line_search", "mrt", "zf")
_NETWORKS = ("unfolded", "mrt", "zf")
SAME_ITERATIONS = 20
"""The sweeps give every benchmark as many iterations as the paper's network has layers."""


@dataclass(frozen=True)
class Size:
    """How large a run is. `channels` applies unless `channels.count` is set."""

    channels: int
    long_iterations: int
    tuning_channels: int
    sca_channels: int
    sca_iterations: int
    stride: int
    timing_seconds: float
    retraining: int
    """Updates of each of the paper's networks at each point, from its shipped steps."""


FULL = Size(100, 1000, 128, 8, 30, 1, 0.5, 60)
QUICK = Size(32, 100, 16, 2, 10, 2, 0.1, 0)


@dataclass(frozen=True)
class FigureCurve:
    """A solver on one kind of hardware, for one utility."""

    solver: str
    hardware: str = "lorentzian"
    utility: str = "sinr"


@dataclass(frozen=True)
class Sweep:
    """One figure. `setting` takes each of `values`; None plots by iteration."""

    name: str
    title: str
    curves: tuple[FigureCurve, ...]
    setting: str | None = None
    values: tuple[float, ...] = (0,)
    metric: str = "objective"
    landmarks: tuple[float, ...] = ()
    """Values that a claim needs, which even a quick run keeps."""

    def points(self, size: Size) -> list[float]:
        kept = {*self.values[:: size.stride], self.values[-1], *self.landmarks}
        return [value for value in self.values if value in kept]

    @property
    def is_slow(self) -> bool:
        """With `sca` in it, a figure runs on a few channels, and all else in it as shipped."""
        return any(curve.solver == "sca" for curve in self.curves)

    def steps(self, size: Size) -> str:
        """Whether steps were retrained or carried over."""
        if self.is_slow:
            return "Shipped steps."
        if self.setting is None:
            return "Shipped learned steps; classical retuned for this many iterations."
        retuned = any(curve.solver == "classical" for curve in self.curves)
        learned = "retrained at each point" if size.retraining else "carried over from the default"
        return f"Networks {learned}{'; classical retuned' * retuned}; structured as shipped."


def _by_model(hardware: tuple[str, ...], utility: str = "sinr") -> tuple[FigureCurve, ...]:
    solvers = ("unfolded", "structured")
    return tuple(FigureCurve(solver, kind, utility) for solver in solvers for kind in hardware)


_SOLVERS = tuple(FigureCurve(solver) for solver in BENCHMARKS)
_DMA = ("lorentzian", "flat", "flat_deployed")
_ALL_DMA = (*_DMA, "varactor")
_BANDWIDTH = ("fractional_bandwidth", (0.02, 0.05, 0.1, 0.15, 0.2, 0.3))
_ELEMENTS = ("system.elements_per_microstrip", (5, 10, 15, 20, 30))
_WEIGHT = ("objective.weight", tuple(n / 10 for n in range(11)))
_QOS = ("objective.min_sinr_db", (-5, 0, 5, 10, 15, 20))
_ARCHITECTURES = _by_model(("digital", *_DMA))

SWEEPS = (
    Sweep("5", "Convergence", _SOLVERS),
    Sweep("5_sca", "Convergence beside SCA, on a few channels", (*_SOLVERS, FigureCurve("sca"))),
    Sweep("6", "Bandwidth, by solver", _SOLVERS, *_BANDWIDTH),
    Sweep("7", "Bandwidth, by element model", _by_model(_ALL_DMA), *_BANDWIDTH, landmarks=(0.1,)),
    Sweep(
        "7_rate",
        "Bandwidth, rate utility",
        _by_model(_ALL_DMA, "rate"),
        *_BANDWIDTH,
        landmarks=(0.1,),
    ),
    Sweep("8", "Array size, by solver", _SOLVERS, *_ELEMENTS, landmarks=(10, 20)),
    Sweep("9", "Array size, by element model", _by_model(_DMA), *_ELEMENTS),
    Sweep("9_rate", "Array size, rate utility", _by_model(_DMA, "rate"), *_ELEMENTS),
    Sweep("10a", "Radar SNR against the weight", _ARCHITECTURES, *_WEIGHT, metric="radar_snr"),
    Sweep("10b", "Users' SINR against the weight", _ARCHITECTURES, *_WEIGHT, metric="user_sinr"),
    Sweep("10c", "Objective against the weight", _ARCHITECTURES, *_WEIGHT),
    Sweep("11", "Users' SINR against their minimum", _by_model(_DMA), *_QOS, metric="user_sinr"),
)
NAMES = ("2", "3", *(sweep.name for sweep in SWEEPS), "complexity")


def stem(name: str) -> str:
    """The paper's number for a figure: 7 for 7_rate, and 10 for 10a."""
    return name.partition("_")[0].rstrip("abc")


def chosen_figures(wanted: tuple[str, ...] | None) -> list[str]:
    """The figures that the setting names. `10` stands for 10a to 10c, `7` also for 7_rate."""
    if wanted is None:
        return list(NAMES)
    for name in wanted or ("",):
        if name not in (*NAMES, *map(stem, NAMES)):
            raise InputError(f"figures must be among {', '.join(NAMES)}, not {name!r}.")
    return [name for name in NAMES if name in wanted or stem(name) in wanted]


def point_settings(
    base: Scenario, sweep: Sweep, curve: FigureCurve, value: float, size: Size
) -> dict[str, Any]:
    """All that one measurement depends on."""
    config = base.config()
    config["objective"]["utility"] = curve.utility
    shared = config["hardware"] if curve.hardware in ("lorentzian", "flat_deployed") else {}
    config["hardware"] = {**shared, "kind": curve.hardware}
    config["channels"]["count"] = base.count or size.channels
    if sweep.is_slow:
        config["channels"]["count"] = min(config["channels"]["count"], size.sca_channels)
    if sweep.setting == "fractional_bandwidth":
        config["system"]["bandwidth_hz"] = value * base.system.carrier_hz
    elif sweep.setting is not None:
        section, name = sweep.setting.split(".")
        config[section][name] = value

    solver: dict[str, Any] = {"kind": curve.solver}
    if curve.solver in ("classical", "line_search") and not sweep.is_slow:
        solver["iterations"] = SAME_ITERATIONS if sweep.setting else size.long_iterations
    if curve.solver == "sca":
        solver["iterations"] = size.sca_iterations
    tuning_channels = (
        size.tuning_channels if curve.solver == "classical" and not sweep.is_slow else 0
    )
    return {
        "task": "score",
        "scenario": config,
        "solver": solver,
        "tuning_channels": tuning_channels,
        "retraining": size.retraining if sweep.setting and curve.solver in _NETWORKS else 0,
    }
