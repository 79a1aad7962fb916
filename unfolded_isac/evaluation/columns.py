"""The `table` section, and the names by which a table or a plot asks for a figure."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from unfolded_isac.common.errors import InputError, nearest_hint
from unfolded_isac.problem.metrics import METRICS, Metric

AHEAD = "ahead_of"
COMPARED = ("objective", "spectral_efficiency")
"""The figures whose differences between solvers are reported."""


@dataclass(frozen=True)
class Table:
    """By default, it has the columns that the problem makes relevant."""

    columns: tuple[str, ...] | None = None

    def check(self, others: Sequence[str]) -> None:
        """`others` are the figures beside those of `METRICS`."""
        if self.columns == ():
            raise InputError("table.columns is empty. For the usual columns, set it to null.")
        choices = [*METRICS, *others]
        for name in (x for x in self.columns or () if x not in choices):
            raise InputError(
                f"table.columns has {name!r}, which is no figure.{nearest_hint(name, choices)} The "
                f"choices are {', '.join(choices)}."
            )


def differences(solvers: Iterable[str]) -> list[str]:
    return [f"{AHEAD}.{name}.{figure}" for name in solvers for figure in COMPARED]


def metric_for(name: str) -> Metric:
    """One of `METRICS`, a difference between two solvers, or a user's own figure."""
    if name in METRICS:
        return METRICS[name]
    label, unit = name, ""
    if name.startswith(f"{AHEAD}.") and (figure := METRICS.get(name.rpartition(".")[2])):
        label, unit = f"{figure.label} above {name.split('.')[1]}", figure.unit
    return Metric(
        name, label, unit, heading=label.replace(" above ", "\nabove "), shows_interval=True
    )
