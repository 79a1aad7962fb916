"""python -m benchmarks.far_field: the paper's comparisons, at the power that really radiates."""

import warnings

import unfolded_isac as isac
from benchmarks.report import problem_of, table


def objectives(hardware: isac.ElementModel, solver: str) -> tuple[float, float]:
    """As the model counts it, and with each design scaled until its far field meets the budget."""
    problem = problem_of(100, hardware=hardware)
    design = isac.solve(problem, isac.load_model(solver, problem)).design
    scores = isac.score(problem, design)
    assert scores.far_field_share is not None
    scale = scores.far_field_share.rsqrt().view(-1, 1, 1, 1).to(design.precoder.dtype)
    scaled = isac.Point.at(problem, isac.Design(design.parameters, design.precoder * scale))
    return scores.objective.mean().item(), scaled.objective.mean().item()


def gains() -> str:
    selective, rows = isac.Lorentzian(), []
    pairs: list[tuple[tuple[isac.ElementModel, str], ...]]
    pairs = [((selective, "unfolded"), (selective, x)) for x in ("classical", "mrt", "zf")]
    pairs.append(((selective, "structured"), (selective, "unfolded")))
    for solver in ("unfolded", "structured"):
        pairs += [((selective, solver), (x, solver)) for x in (isac.Flat(), isac.FlatDeployed())]
        pairs.append(((isac.Varactor(), solver), (isac.Flat(), solver)))
    for pair in pairs:
        names = [f"{solver}, {type(hardware).__name__}" for hardware, solver in pair]
        first, second = (objectives(*x) for x in pair)
        rows.append([*names, *(f"{x / y:.2f}" for x, y in zip(first, second, strict=True))])
    return table("Ratios of mean objectives", ["This", "Over", "As counted", "True power"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(gains())
