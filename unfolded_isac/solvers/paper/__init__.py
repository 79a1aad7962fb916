"""The paper's solvers and its benchmarks, as published."""
