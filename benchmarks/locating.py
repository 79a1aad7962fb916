"""python -m benchmarks.locating PICTURE: maximum likelihood on simulated echoes, and the bound."""

import sys
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from benchmarks.report import problem_of, table
from unfolded_isac import Design, Problem, load_model, score, solve
from unfolded_isac.channels.near_field import near_field_channel
from unfolded_isac.evaluation.plots.style import COLUMN_INCHES, drawing, look, plain_log_axis
from unfolded_isac.problem.problem import Formulation

TRIALS = 300
GAINS_DB = range(-50, 1, 5)


def located_error_m(
    problem: Problem, design: Design, trials: int, stream: np.random.Generator
) -> float:
    """The RMS error of an estimate that starts at the truth, for one generated channel.

    After a filter matched to each column's L symbols, the noise has the variance N / L.
    """
    assert problem.target_positions_m is not None
    system, truth = problem.system, problem.target_positions_m[0, 0].double().numpy()
    sent = Formulation(problem).tuned(design.parameters).sent(design.precoder)[0].numpy()
    reflection = problem.reflection[0, :, None, None].numpy()

    def echo(position: np.ndarray) -> np.ndarray:
        a = near_field_channel(system, system.frequencies_hz(), position[None]).conj()
        return (reflection * a.mT * (a @ sent)).ravel()

    def misfit(position: np.ndarray, heard: np.ndarray) -> np.ndarray:
        model = echo(position)
        return (heard - model * np.vdot(model, heard) / np.vdot(model, model)).view(float)

    clean, size = echo(truth), np.sqrt(system.num_elements / system.num_symbols / 2)
    errors = []
    for _ in range(trials):
        heard = clean + size * stream.normal(size=2 * clean.size).view(complex)
        errors.append(
            least_squares(misfit, truth, method="lm", ftol=1e-12, args=(heard,)).x - truth
        )
    return float(np.sqrt(3 * np.mean(np.square(errors))))


def locating(path: Path) -> str:
    problem, stream, rows = problem_of(1, "rate"), np.random.default_rng(0), []
    design = solve(problem, load_model("structured", problem)).design
    for gain in GAINS_DB:
        weaker = Design(design.parameters, design.precoder * 10 ** (gain / 20))
        scores = score(problem, weaker)
        assert scores.position_bound_m is not None
        error = located_error_m(problem, weaker, TRIALS, stream)
        snr_db = 10 * scores.radar_snr.sum().log10().item()
        rows.append([snr_db, 1e3 * error, 1e3 * scores.position_bound_m.item()])
    snr, errors, bounds = np.transpose(rows)
    with drawing(COLUMN_INCHES, 2.6, path) as figure:
        axis = figure.subplots()
        axis.plot(snr, bounds, color="black", label="position bound")
        axis.plot(snr, errors, linestyle="", label="maximum likelihood", **look("structured"))
        axis.set(xlabel="Radar SNR (dB)", ylabel="RMS error of the position (mm)", yscale="log")
        plain_log_axis(axis.yaxis)
        axis.legend()
    return table(f"One target, {TRIALS} trials", ["Radar SNR, dB", "Error, mm", "Bound, mm"], rows)


if __name__ == "__main__":
    print(locating(Path(sys.argv[1])))
