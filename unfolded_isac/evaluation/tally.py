"""One solver's figures, gathered chunk by chunk."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.special import stdtrit

from unfolded_isac.problem.scores import Scores
from unfolded_isac.solvers.base import Solution, padded_history


def half_width(variance: Any, count: int) -> Any:
    """Of the 95% confidence interval of a mean, from the population variance. 0 for one sample."""
    freedom = max(count - 1, 1)
    return stdtrit(freedom, 0.975) * np.sqrt(np.maximum(variance, 0) / freedom)


class Tally:
    """Keeps a few numbers for each realisation, and only the moments of the history."""

    def __init__(self, iterations: int) -> None:
        self.values: dict[str, list[float]] = defaultdict(list)
        self.moments = np.zeros((2, iterations + 1))
        self.unmet_qos: list[dict[str, Any]] = []
        self.seconds: list[float] = []
        self.backend = ""

    def add(self, solution: Solution, scores: Scores, seconds: list[float]) -> None:
        first = len(self.values["objective"])
        for row in (~scores.feasible).nonzero()[:, 0].tolist():
            users = (~scores.qos_met[row]).nonzero()[:, 0].tolist()
            self.unmet_qos.append({"realisation": first + row, "users": users})
        for name, values in {
            "objective": scores.objective,
            "utility": scores.utility,
            "ceiling": scores.ceiling,
            "user_sinr": scores.sinr.sum((1, 2)),
            "radar_snr": scores.radar_snr.sum(1),
            "sum_rate": scores.sum_rate,
            "feasible_share": scores.feasible,
            "iterations": solution.iterations,
        }.items():
            self.values[name] += values.tolist()
        history = padded_history(solution.history, self.moments.shape[1] - 1).cpu().double().numpy()
        self.moments += history.sum(0), (history**2).sum(0)
        self.seconds += [sample / len(history) for sample in seconds]
        self.backend = solution.backend

    def summary(self) -> dict[str, Any]:
        """The solver's entry in results.json."""
        count, means = len(self.values["objective"]), {}
        for name, values in self.values.items():
            means[name] = float(np.mean(values))
            if name in ("objective", "utility", "user_sinr", "radar_snr"):
                means[f"{name}_ci95"] = float(half_width(np.var(values), count))
        history, squares = self.moments[:, : max(map(int, self.values["iterations"])) + 1] / count
        return {
            **means,
            "share_of_ceiling": means["utility"] / means["ceiling"] if means["ceiling"] else 0.0,
            "seconds_per_design": float(np.median(self.seconds)) if self.seconds else None,
            "backend": self.backend,
            "history": history.tolist(),
            "history_ci95": half_width(squares - history**2, count).tolist(),
            "unmet_qos": self.unmet_qos,
        }
