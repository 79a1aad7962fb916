"""One solver's figures, gathered chunk by chunk."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_isac.evaluation.columns import AHEAD, COMPARED, metric_for
from unfolded_isac.evaluation.intervals import half_width, of_share
from unfolded_isac.problem.metrics import Metric, decibels, reported
from unfolded_isac.problem.scores import Consumption, Scores
from unfolded_isac.solvers.base import Solution, padded_history


def _means(values: dict[str, list[float]]) -> dict[str, Any]:
    means: dict[str, Any] = {}
    for name, each in values.items():
        if metric_for(name).is_median:
            means |= _median(name, each)
            continue
        if metric_for(name).is_mean_ratio:
            ratios = 10 ** (np.array(each) / 10)
            spread = half_width(np.var(ratios), len(each)) / ratios.mean()
            means[name], means[f"{name}_ci95"] = map(float, decibels([ratios.mean(), 1 + spread]))
            continue
        means[name] = float(np.mean(each)) if np.isfinite(each).all() else None
        if name in ("ceiling", "iterations", "flops"):
            continue
        if means[name] is None:
            means[f"{name}_ci95"] = None
        elif metric_for(name).is_share:
            means |= of_share(name, each, least_trials=len(each))
        else:
            means[f"{name}_ci95"] = float(half_width(np.var(each), len(each)))
    return means


def _median(name: str, values: list[float]) -> dict[str, Any]:
    """The median is None if most are infinite. Its interval comes from their order."""
    ordered, middle = np.sort(values), (len(values) - 1) / 2
    reach = min(0.98 * len(values) ** 0.5, middle)
    low, high = ordered[round(middle - reach)], ordered[round(middle + reach)]
    median = float(np.median(ordered))
    return {
        name: median if median < np.inf else None,
        f"{name}_ci95": float(high - low) / 2 if high < np.inf else None,
        "singular_share": float(np.isinf(ordered).mean()),
    }


def distances(values: Mapping[str, Mapping[str, list[float]]]) -> dict[str, dict[str, Any]]:
    """For each solver: how far it is behind the best, and ahead of each other one.

    All solvers see the same channels, so their differences vary far less than their figures.
    """
    best = max((x["objective"] for x in values.values()), key=np.mean)
    found = {}
    for name, own in values.items():
        ahead = {
            other: _means({x: np.subtract(own[x], theirs[x]).tolist() for x in COMPARED})
            for other, theirs in values.items()
            if other != name
        }
        behind = _means({"behind_best": np.subtract(best, own["objective"]).tolist()})
        found[name] = {**behind, AHEAD: ahead}
    return found


def _efficiency(means: dict[str, Any], consumed_w: float | None) -> dict[str, float]:
    if consumed_w is None:
        return {}
    return {f"bits_per_joule{x}": means[f"sum_rate_bps{x}"] / consumed_w for x in ("", "_ci95")}


class Tally:
    """Keeps a few numbers for each realisation, and only the moments of the history."""

    def __init__(
        self, consumption: Consumption | None = None, metrics: Sequence[Metric] | None = None
    ) -> None:
        self.consumption, self.metrics = consumption or Consumption(), metrics or reported()
        self.values: dict[str, list[float]] = defaultdict(list)
        self.under_errors: dict[str, list[float]] = defaultdict(list)
        self.moments = np.zeros((2, 1))
        self.unmet_qos: list[dict[str, Any]] = []
        self.seconds: list[float] = []
        self.backend = ""

    def add(
        self,
        solution: Solution,
        scores: Scores,
        ceiling: Tensor,
        seconds: Sequence[float] = (),
        under_errors: Mapping[str, Tensor] | None = None,
        others: Mapping[str, Tensor] | None = None,
    ) -> None:
        """`others` are further figures of each realisation."""
        for name, values in (others or {}).items():
            self.values[name] += values.tolist()
        first, problem = len(self.values["objective"]), solution.problem
        worst = scores.worst_user.tolist()
        point = scores.point
        missed = {x.name: x.margin(point.signal) < 0 for x in point.formulation.terms.constraints}
        for row in (~scores.feasible).nonzero()[:, 0].tolist():
            who = {name: each[row].nonzero()[:, 0].tolist() for name, each in missed.items()}
            self.unmet_qos.append({"realisation": first + row, **who, "worst_user": worst[row]})
        for name, values in (under_errors or {}).items():
            self.under_errors[name] += values.tolist()
        of_run = {"ceiling": ceiling, "iterations": solution.iterations}
        if problem.system.power_dbm is not None:
            of_run["consumed_w"] = self.consumption.consumed_w(scores)
        for metric in self.metrics:
            name = metric.name
            if (values := of_run[name] if name in of_run else metric.of(scores.point)) is not None:
                self.values[name] += values.flatten().tolist()
        columns = max(solution.history.shape[1], self.moments.shape[1])
        self.moments = np.pad(self.moments, ((0, 0), (0, columns - self.moments.shape[1])), "edge")
        history = padded_history(solution.history.detach(), columns - 1).cpu().double().numpy()
        self.moments += history.sum(0), (history**2).sum(0)
        self.seconds += [sample / len(history) for sample in seconds]
        self.backend = str(solution.backend)

    def summary(self) -> dict[str, Any]:
        """The solver's entry in results.json."""
        count, means = len(self.values["objective"]), _means(self.values)
        means |= _efficiency(means, means.get("consumed_w"))
        if self.under_errors:
            drawn = _means(self.under_errors)
            means["under_errors"] = drawn | _efficiency(drawn, means.get("consumed_w"))
        history, squares = self.moments[:, : max(map(int, self.values["iterations"])) + 1] / count
        return {
            **means,
            "share_of_ceiling": means["utility"] / means["ceiling"] if means["ceiling"] else None,
            "seconds_per_design": float(np.median(self.seconds)) if self.seconds else None,
            "backend": self.backend,
            "history": history.tolist(),
            "history_ci95": half_width(squares - history**2, count).tolist(),
            "unmet_qos": self.unmet_qos,
        }
