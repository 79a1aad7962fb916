"""Finding the program for a problem: in memory, on disk, or by compiling it."""

from collections.abc import Callable
from typing import Any

import torch

from unfolded_isac.compiled import foreign
from unfolded_isac.compiled.program import Program
from unfolded_isac.compiled.stages import Stages
from unfolded_isac.compiled.trace import channel_of
from unfolded_isac.compiler import SOURCE, cache
from unfolded_isac.compiler.graph import CannotCompile
from unfolded_isac.compiler.inputs import Leaf, structure
from unfolded_isac.compiler.machine import identity
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem, inputs_of

MAX_REMEMBERED = 128
_programs: dict[Any, Program | str] = {}
"""Or the reason why there is none."""


def program_for(
    stages: Stages, problem: Problem, start: Design | None, is_batch: bool
) -> tuple[Program, list[Leaf], bool]:
    """The program, the problem's numbers for it, and whether it holds a user's code.

    One for a batch needs at least as many realisations as it has lanes.
    """
    leaves: list[Leaf] = []
    parts: list[Any] = []
    channel = tuple((x.shape[1:], str(x.dtype)) for x in channel_of(problem, start))
    channel += tuple(inputs_of(problem))  # type: ignore[arg-type]
    key: Any = (
        type(stages),
        is_batch,
        channel,
        structure((problem, stages.formulas), leaves, parts),
    )
    if parts:
        key = (key, foreign.fingerprint(parts, problem))
    if (found := _programs.get(key)) is None:

        def make() -> Program:
            return _compiled(stages, problem, start, bool(parts), is_batch)

        try:
            found = _foreign(make, problem, parts, key[1]) if parts else _built_in(make, key)
        except CannotCompile as error:
            found = str(error)
        if len(_programs) >= MAX_REMEMBERED:
            del _programs[next(iter(_programs))]
        _programs[key] = found
    if isinstance(found, str):
        raise CannotCompile(found)
    return found, leaves, bool(parts)


def _compiled(*arguments: Any) -> Program:
    from unfolded_isac.compiled.linking import compile_program  # Most runs never need it.

    return compile_program(*arguments)


def _built_in(make: Callable[[], Program], key: Any) -> Program:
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
