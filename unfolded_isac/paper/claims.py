"""The paper's quantitative claims, each judged against the measured figures."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

from unfolded_isac.paper.csv_rows import Row
from unfolded_isac.paper.figures import stem

CONVERGED_WITHIN = 0.01
MAGNITUDE_WITHIN = 0.25
PAPER = (
    '"Deep-Unfolded Wideband ISAC Beamforming for DMA Under Frequency-Selective Lorentzian Model" '
    "by Sakhaei Gharagezlou, Mobaraki, Monemi, Nguyen, Rasti, Ali and Latva-aho"
)
RULES = f"""\
A solver has **converged** at the first iteration at which its mean objective is within
{CONVERGED_WITHIN:.0%} of the best of its run. If that is in the last fifth of a long run, the cap
on iterations may have set it, and the speed-up is a lower bound.

A number **holds** if ours is within {MAGNITUDE_WITHIN:.0%} of the paper's, and **fails** if the
effect is absent or reversed; otherwise the table says whether ours is larger or smaller. A trend
holds if the means follow it at every step, give or take {CONVERGED_WITHIN:.0%}.

"Ours" is the paper's own network, `unfolded`. The paper does not say how it scores the flat model,
so both readings are judged. The rows for `structured` and for rate are our additions."""
_FLAT = {"flat": "flat on ideal hardware", "flat_deployed": "flat deployed on Lorentzian"}

Verdict = tuple[str, str]
"""What we measured, and whether the claim holds."""


@dataclass(frozen=True)
class Claim:
    figure: str
    statement: str
    paper: str
    judge: Callable[[], Verdict]


def converged_at(history: list[float]) -> int:
    best = max(history)
    return next(i for i, x in enumerate(history) if x >= best - CONVERGED_WITHIN * abs(best))


def judged(ours: float, paper: float, neutral: float) -> str:
    """The verdict on an effect that the paper puts at `paper`, and that is absent at `neutral`."""
    if ours <= neutral:
        return "fails"
    if abs(ours / paper - 1) <= MAGNITUDE_WITHIN:
        return "holds"
    return "larger here" if ours > paper else "smaller here"


def is_rising(values: list[float]) -> bool:
    steps = pairwise(values)
    return values[-1] > values[0] and all(b >= a - CONVERGED_WITHIN * abs(a) for a, b in steps)


def is_falling(values: list[float]) -> bool:
    return is_rising([-value for value in values])


def _all(what: str, outcomes: dict[str, bool]) -> Verdict:
    against = [name for name, holds in outcomes.items() if not holds]
    return (f"not for {', '.join(against)}", "fails") if against else (f"for {what}", "holds")


class _Judge:
    """Raises `KeyError` where a figure is missing."""

    def __init__(self, tables: dict[str, list[Row]]) -> None:
        self.tables = tables

    def curve(
        self, figure: str, solver: str = "unfolded", hardware: str = "lorentzian"
    ) -> dict[float, float]:
        rows = self.tables[figure]
        return {
            x["x"]: x["mean"] for x in rows if (x["solver"], x["hardware"]) == (solver, hardware)
        }

    def values(
        self, figure: str, solver: str = "unfolded", hardware: str = "lorentzian"
    ) -> list[float]:
        return list(self.curve(figure, solver, hardware).values())

    def speed(self, solver: str, paper: float) -> Verdict:
        baseline, network = self.values("5", solver), self.values("5")
        if solver in ("mrt", "zf"):
            return f"ours is a network of {len(baseline) - 1} layers too", "not comparable"
        theirs, ours = converged_at(baseline), converged_at(network)
        ratio, is_bound = theirs / max(ours, 1), len(network) < len(baseline) < 1.25 * theirs
        level = next((i for i, x in enumerate(baseline) if x >= network[-1]), None)
        match = (
            "never reaches the network" if level is None else f"reaches the network after {level}"
        )
        sign = "≥ " if is_bound else ""
        text = f"{sign}{ratio:.1f}× ({theirs} iterations against {ours}); it {match}"
        return text, judged(ratio, paper, 1)

    def ratio(
        self,
        figure: str,
        at: float | None,
        paper: float,
        by: str = "unfolded",
        on: str = "lorentzian",
        **other: str,
    ) -> Verdict:
        """The objective of `by` over another curve's. A `paper` below 2 reads as a percentage."""
        ours, theirs = (
            x[max(x) if at is None else at]
            for x in (self.curve(figure, by, on), self.curve(figure, **{"solver": by, **other}))
        )
        if theirs <= 0:
            return f"{ours:.1f} against {theirs:.1f}", "larger here" if ours > theirs else "fails"
        if paper < 2:
            return f"{ours / theirs - 1:+.1%}", judged(ours / theirs - 1, paper - 1, 0)
        return f"{ours / theirs:.2f}×", judged(ours / theirs, paper, 1)

    def falls_for_all(self, figure: str) -> Verdict:
        solvers = ("unfolded", *_BASELINES)
        return _all("all five", {x: is_falling(self.values(figure, x)) for x in solvers})

    def leads(self, figure: str, baselines: dict[str, dict[str, str]]) -> Verdict:
        ours = self.curve(figure)
        beaten = {
            name: [x for x, value in self.curve(figure, **other).items() if value >= ours[x]]
            for name, other in baselines.items()
        }
        losses = [
            f"{name} at {', '.join(f'{x:g}' for x in xs)}" for name, xs in beaten.items() if xs
        ]
        return (f"behind {'; '.join(losses)}", "fails") if losses else ("at every point", "holds")

    def reduction(self, hardware: str, paper: float) -> Verdict:
        values = self.values("7", hardware=hardware)
        if values[-1] <= 0:
            return f"from {max(values):.1f} to {values[-1]:.1f}", "larger here"
        ratio = max(values) / values[-1]
        return f"{ratio:.2f}×", judged(ratio, paper, 1)

    def gap_grows(self, figure: str, **other: str) -> Verdict:
        pairs = zip(self.values(figure), self.values(figure, **other), strict=True)
        gaps = [ours - theirs for ours, theirs in pairs]
        return f"from {gaps[0]:.0f} to {gaps[-1]:.0f}", "holds" if is_rising(gaps) else "fails"

    def trend(self, figure: str, test: Callable[[list[float]], bool]) -> Verdict:
        kinds = ("digital", "lorentzian", *_FLAT)
        return _all("all four", {x: test(self.values(figure, hardware=x)) for x in kinds})

    def digital_leads(self, figure: str) -> Verdict:
        digital, ours = self.curve(figure, hardware="digital"), self.curve(figure)
        behind = [f"{x:g}" for x in ours if digital[x] <= ours[x]]
        return (f"not at ξ = {', '.join(behind)}", "fails") if behind else ("at every ξ", "holds")

    def qos_drop(self, hardware: str, paper: float) -> Verdict:
        levels = [10 * math.log10(x) for x in self.values("11", hardware=hardware)]
        first, lowest = levels[0], min(levels)
        rebound = f", then up to {levels[-1]:.1f} dB" if levels[-1] > lowest else ""
        return f"{first:.1f} dB to {lowest:.1f} dB{rebound}", judged(first - lowest, paper, 0)


_BASELINES = ("line_search", "classical", "mrt", "zf")


def _dips(values: list[float]) -> bool:
    lowest = values.index(min(values))
    return is_falling(values[: lowest + 1]) and is_rising(values[lowest:])


def _solver_claims(judge: _Judge) -> Iterator[Claim]:
    def over(figure: str, at: float | None, solver: str, paper: float, where: str = "") -> Claim:
        stated = f"{paper - 1:+.1%}" if paper < 2 else f"{paper:g}×"
        measure = partial(judge.ratio, figure, at, paper, solver=solver)
        return Claim(figure, f"Objective over {solver}{where}", stated, measure)

    baselines = {solver: {"solver": solver} for solver in _BASELINES}
    for solver, paper in zip(_BASELINES, (5, 20, 20, 20), strict=True):
        yield Claim(
            "5", f"Converges faster than {solver}", f"{paper}×", partial(judge.speed, solver, paper)
        )
    for solver, ratio in zip(_BASELINES, (1.03, 1.07, 3, 3.75), strict=True):
        yield over("5", None, solver, ratio)
    yield Claim(
        "6", "Objective falls with bandwidth", "all solvers", partial(judge.falls_for_all, "6")
    )
    yield Claim(
        "6", "The network leads at every bandwidth", "yes", partial(judge.leads, "6", baselines)
    )
    for solver, ratio in zip(_BASELINES, (1.074, 5.2, 3, 5.2), strict=True):
        yield over("6", 0.02, solver, ratio, " at bandwidth 0.02")
    yield Claim(
        "8", "The network leads at every array size", "yes", partial(judge.leads, "8", baselines)
    )
    growth = partial(judge.gap_grows, "8", solver="line_search")
    yield Claim("8", "Its lead over line_search grows with the array", "yes", growth)
    for elements, ratio in ((10, 1.10), (20, 1.18)):
        yield over("8", elements, "line_search", ratio, f" at {elements} elements")


def _model_claims(judge: _Judge) -> Iterator[Claim]:
    yield Claim(
        "7", "Selective: peak over widest band", "2×", partial(judge.reduction, "lorentzian", 2)
    )
    yield Claim(
        "11",
        "Selective: SINR falls with the minimum",
        "16 dB to 5.5 dB",
        partial(judge.qos_drop, "lorentzian", 10.5),
    )
    for figure, utility in (("7", ""), ("7_rate", ", for rate")):
        for solver, by in (("unfolded", ""), ("structured", ", both by structured")):
            gain = partial(judge.ratio, figure, 0.1, 1.2, solver, "varactor", hardware="flat")
            yield Claim(
                figure, f"Varactor (one knob) over {_FLAT['flat']}{utility}{by}", "+20%", gain
            )
    for kind, flat in _FLAT.items():
        for figure, utility in (("7", ""), ("7_rate", ", for rate")):
            for solver, by in (("unfolded", ""), ("structured", ", both by structured")):
                gain = partial(judge.ratio, figure, 0.1, 1.2, solver, hardware=kind)
                yield Claim(figure, f"Selective over {flat}{utility}{by}", "+20%", gain)
        for figure, span in _SPANS.items():
            leads = partial(judge.leads, figure, {"it": {"hardware": kind}})
            yield Claim(figure, f"Selective leads {flat} {span}", "yes", leads)
        name = flat[0].upper() + flat[1:]
        yield Claim("7", f"{name}: peak over widest band", "3×", partial(judge.reduction, kind, 3))
        growth = partial(judge.gap_grows, "9", hardware=kind)
        yield Claim("9", f"Its lead over {flat} grows with the array", "yes", growth)
        yield Claim(
            "11",
            f"{name}: SINR falls with the minimum",
            "7 dB to 2 dB",
            partial(judge.qos_drop, kind, 5),
        )
    for figure, statement, test in (
        ("10a", "Radar SNR falls with ξ", is_falling),
        ("10b", "Users' SINR rises with ξ", is_rising),
        ("10c", "The objective falls, then rises, with ξ", _dips),
    ):
        yield Claim(figure, statement, "all arrays", partial(judge.trend, figure, test))
        yield Claim(
            figure, "The digital array leads the DMA", "yes", partial(judge.digital_leads, figure)
        )


_SPANS = {
    "7": "at every bandwidth",
    "9": "at every array size",
    "10a": "in radar SNR",
    "10b": "in users' SINR",
    "10c": "in objective",
    "11": "at every minimum SINR",
}


def claims_page(tables: dict[str, list[Row]], channels: int) -> str:
    """claims.md. A claim whose figure was not made, or has a failed point, is not measured."""
    judge = _Judge(tables)
    claims = [*_solver_claims(judge), *_model_claims(judge)]
    lines = ["| Figure | Claim | Paper | Ours | Verdict |", "|---|---|---|---|---|"]
    for claim in sorted(claims, key=lambda x: (int(stem(x.figure)), x.figure)):
        try:
            ours, verdict = claim.judge()
        except KeyError:
            ours, verdict = "", "not measured"
        lines.append(f"| {claim.figure} | {claim.statement} | {claim.paper} | {ours} | {verdict} |")
    intro = f"The claims of {PAPER}, measured on {channels} test channels."
    return "\n\n".join(["# The paper's claims", intro, RULES, "\n".join(lines)]) + "\n"
