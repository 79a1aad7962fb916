"""Make channels, load a model, solve, score."""

import unfolded_isac as isac

problem = isac.make_problem(isac.make_channels(count=10), isac.Objective(utility="rate"))
solution = isac.solve(problem, isac.load_model("structured", problem))
scores = isac.score(problem, solution.design)
print(scores.sum_rate.mean(), scores.feasible.all(), solution.ceiling.mean())
