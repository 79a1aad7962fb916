"""One solver's figures, gathered chunk by chunk."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit
from torch import Tensor

from unfolded_isac.evaluation.consumption import Consumption
from unfolded_isac.problem.scores import Scores
from unfolded_isac.solvers.base import Solution, padded_history


def half_width(variance: Any, count: int) -> Any:
    """Of the 95% confidence interval of a mean, from the population variance. 0 for one sample."""
    freedom = max(count - 1, 1)
    return stdtrit(freedom, 0.975) * np.sqrt(np.maximum(variance, 0) / freedom)


def _means(values: dict[str, list[float]]) -> dict[str, Any]:
    means = {}
    for name, each in values.items():
        means[name] = float(np.mean(each)) if np.isfinite(each).all() else None
        if name not in ("ceiling", "iterations"):
            means[f"{name}_ci95"] = float(half_width(np.var(each), len(each)))
    return means


def _median_bound(bounds: list[float]) -> dict[str, Any]:
    """The median is None if most are singular. Its interval comes from their order."""
    ordered, middle = np.sort(bounds), (len(bounds) - 1) / 2
    reach = min(0.98 * len(bounds) ** 0.5, middle)
    low, high = ordered[round(middle - reach)], ordered[round(middle + reach)]
    median = float(np.median(ordered))
    return {
        "position_bound_m": median if median < np.inf else None,
        "position_bound_m_ci95": float(high - low) / 2 if high < np.inf else None,
        "singular_share": float(np.isinf(ordered).mean()),
    }


def distances_from_best(tallies: Mapping[str, "Tally"]) -> dict[str, dict[str, float]]:
    """All solvers see the same channels, so their differences vary far less than their figures."""
    objectives = {name: np.array(x.values["objective"]) for name, x in tallies.items()}
    best = max(objectives.values(), key=np.mean)
    return {name: _means({"behind_best": (best - x).tolist()}) for name, x in objectives.items()}


class Tally:
    """Keeps a few numbers for each realisation, and only the moments of the history."""

    def __init__(self, iterations: int, consumption: Consumption | None = None) -> None:
        self.consumption = consumption or Consumption()
        self.values: dict[str, list[float]] = defaultdict(list)
        self.under_errors: dict[str, list[float]] = defaultdict(list)
        self.position_bounds: list[float] = []
        self.moments = np.zeros((2, iterations + 1))
        self.unmet_qos: list[dict[str, Any]] = []
        self.seconds: list[float] = []
        self.backend = ""

    def add(
        self,
        solution: Solution,
        scores: Scores,
        seconds: Sequence[float] = (),
        under_errors: Mapping[str, Tensor] | None = None,
    ) -> None:
        first, problem = len(self.values["objective"]), solution.problem
        worst = scores.worst_user.tolist()
        for row in (~scores.feasible).nonzero()[:, 0].tolist():
            constraints = problem.terms.constraints
            missed = (~scores.qos_met[row]).split([len(x.levels) for x in constraints])
            pairs = zip(constraints, missed, strict=True)
            who = {x.receivers.name: each.nonzero()[:, 0].tolist() for x, each in pairs}
            self.unmet_qos.append({"realisation": first + row, **who, "worst_user": worst[row]})
        for name, values in (under_errors or {}).items():
            self.under_errors[name] += values.tolist()
        if scores.position_bound_m is not None:
            self.position_bounds += scores.position_bound_m.flatten().tolist()
        if (share := scores.far_field_share) is not None:
            self.values["far_field_share"] += share.tolist()
        system = problem.system
        if system.power_dbm is not None:
            self.values["consumed_w"] += self.consumption.consumed_w(scores).tolist()
        if problem.objective.goal == "least_power":
            name = "power_db" if system.power_dbm is None else "power_dbm"
            used = getattr(system, name) + 10 * scores.power_share.log10()
            self.values[f"used_{name}"] += used.tolist()
        if problem.feed.is_physical:
            fed = solution.design.precoder.abs().square().sum((1, 2, 3))
            self.values["radiated_share"] += (scores.power.sum(1) / fed).tolist()
        for name, values in {
            "objective": scores.objective,
            "utility": scores.utility,
            "ceiling": scores.ceiling,
            "user_sinr": scores.sinr.sum((1, 2)),
            "radar_snr": scores.radar_snr.sum(1),
            "sum_rate": scores.sum_rate,
            "sum_rate_bps": scores.sum_rate * problem.system.subcarrier_spacing_hz,
            "feasible_share": scores.feasible,
            "worst_user": scores.worst_user,
            "power_share": scores.power_share,
            "iterations": solution.iterations,
        }.items():
            self.values[name] += values.tolist()
        history = padded_history(solution.history, self.moments.shape[1] - 1).cpu().double().numpy()
        self.moments += history.sum(0), (history**2).sum(0)
        self.seconds += [sample / len(history) for sample in seconds]
        self.backend = solution.backend

    def summary(self) -> dict[str, Any]:
        """The solver's entry in results.json."""
        count, means = len(self.values["objective"]), _means(self.values)
        if "consumed_w" in means:
            for suffix in ("", "_ci95"):
                rate = means[f"sum_rate_bps{suffix}"]
                means[f"bits_per_joule{suffix}"] = rate / means["consumed_w"]
        if self.position_bounds:
            means |= _median_bound(self.position_bounds)
        if self.under_errors:
            means["under_errors"] = _means(self.under_errors)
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
