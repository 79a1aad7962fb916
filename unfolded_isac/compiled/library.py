"""Finding the program for a problem: in memory, on disk, or by compiling it."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from unfolded_isac.compiled import foreign
from unfolded_isac.compiled.program import Program
from unfolded_isac.compiled.stages import Stages
from unfolded_isac.compiled.trace import Trace, channel_of
from unfolded_isac.compiler import SOURCE, CannotCompile, cache
from unfolded_isac.compiler.inputs import Leaf, structure
from unfolded_isac.compiler.machine import identity
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem, inputs_of

MAX_REMEMBERED = 128
_programs: dict[Any, Program | str] = {}
"""Or the reason why there is none."""


def _numbers_of(stages: Stages, problem: Problem) -> tuple[Any, list[Leaf], list[Any]]:
    """The structure, the numbers, and the user's own parts."""
    leaves: list[Leaf] = []
    parts: list[Any] = []
    found = structure((problem, stages.formulas), leaves, parts)
    return found, leaves, parts


def leaves_of(stages: Stages, problem: Problem) -> list[Leaf]:
    """The numbers that a program reads of a problem."""
    return [problem.spread] if stages.formulas is None else _numbers_of(stages, problem)[1]


def program_for(
    stages: Stages, problem: Problem, start: Design | None, is_batch: bool
) -> tuple[Program, list[Leaf], bool]:
    """The program, the problem's numbers for it, and whether it holds a user's element or utility.

    One for a batch needs at least as many realisations as it has lanes.
    """
    sizes, leaves, parts = _numbers_of(stages, problem)
    channel = tuple((x.shape[1:], str(x.dtype)) for x in channel_of(problem, start))
    key: Any = (stages.driver, is_batch, channel, tuple(inputs_of(problem)), sizes)

    @functools.cache
    def recording() -> tuple[Trace, Any]:
        given = (stages.formulas, bool(parts), stages.differentiates)
        trace = Trace(problem[:1], start and start[:1], *given)
        with trace.recorder.recording():
            return trace, stages.record(trace)

    def make() -> Program:
        return _compiled(*recording(), stages.driver, bool(parts) or not stages.formulas, is_batch)

    if parts:
        key = (key, fingerprint := foreign.fingerprint(parts, problem))
    if stages.formulas is None:
        key, leaves = (key, recording()[0].digest()), [problem.spread]
    if (found := _programs.get(key)) is None:
        try:
            found = _foreign(make, problem, parts, fingerprint) if parts else _kept(make, key)
        except CannotCompile as error:
            found = str(error)
        if len(_programs) >= MAX_REMEMBERED:
            del _programs[next(iter(_programs))]
        _programs[key] = found
    if isinstance(found, str):
        raise CannotCompile(found)
    if stages.formulas is None:  # Networks of any depth may share their stages.
        found = replace(found, recorded=recording()[1])
    return found, leaves, bool(parts)


def _compiled(*arguments: Any) -> Program:
    from unfolded_isac.compiled.linking import compile_program  # Most runs never need it.

    return compile_program(*arguments)


def _kept(make: Callable[[], Program], key: Any) -> Program:
    key = (key, SOURCE, torch.__version__, identity())
    if (stored := cache.load(key)) is not None:
        return Program.from_bytes(stored)
    program = make()
    cache.store(key, program.to_bytes())
    return program


def _foreign(
    make: Callable[[], Program], problem: Problem, parts: list[Any], fingerprint: str
) -> Program:
    foreign.check_formulas(parts, problem)
    program = make()
    if foreign.fingerprint(parts, problem) != fingerprint:
        raise CannotCompile("this one changes from call to call")
    return program
