"""Finding the program for a problem: in memory, on disk, or by compiling it."""

import gc
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from unfolded_isac.jit.codegen import CannotCompile
from unfolded_isac.jit.codegen.inputs import Leaf, structure
from unfolded_isac.jit.codegen.machine import CACHE, identity
from unfolded_isac.jit.program import Program, Stages
from unfolded_isac.jit.trace import Trace, channel_of
from unfolded_isac.jit.user_parts import digest_of_parts
from unfolded_isac.problem.design import Design
from unfolded_isac.problem.problem import Problem, inputs_of

MAX_REMEMBERED = 128
_FORMULA_FOLDERS = (
    *("common", "channels", "hardware", "problem"),
    *("solvers", "networks", "structured", "jit"),
)
_programs: dict[Any, Program | str] = {}
"""Or the reason why there is none."""


def _source_digest() -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for folder in _FORMULA_FOLDERS:
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


SOURCE = _source_digest()
"""Of our formulas and of the compiler. It is taken on import, like the code that is running."""


def leaves_of(stages: Stages, problem: Problem) -> list[Leaf]:
    """The numbers that a program reads of a problem."""
    if stages.formulas is None:
        return [problem.spread, *([problem.system.power] if stages.takes_power else [])]
    leaves: list[Leaf] = []
    structure((problem, stages.formulas), leaves, [])
    return leaves


@contextmanager
def _without_collection() -> Iterator[None]:
    """A recording makes many objects that all stay alive. Searching them takes 40% of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Recorded:
    """Stages on one problem: the key of their program, and that program.

    Our own formulas are known by their structure and by `SOURCE`, so they are recorded only to be
    compiled. A user's code may read anything, so the digest of its recording is part of the key.
    A program for a batch needs at least as many realisations as it has lanes.
    """

    def __init__(
        self, stages: Stages, problem: Problem, start: Design | None, is_batch: bool
    ) -> None:
        channel = channel_of(problem, start)
        if any(x.dtype.to_real() != problem.frequencies.dtype for x in channel):
            raise CannotCompile("this problem mixes single and double precision")
        self.stages, self.problem, self.start, self.is_batch = stages, problem, start, is_batch
        self.leaves: list[Leaf] = []
        self.user_parts: list[Any] = []
        sizes = structure((problem, stages.formulas), self.leaves, self.user_parts)
        shapes = tuple((x.shape[1:], str(x.dtype)) for x in channel)
        self.key: Any = (stages.driver, is_batch, shapes, tuple(inputs_of(problem)), sizes)
        if self.user_parts:
            self.key += (digest_of_parts(self.user_parts, problem),)
        if stages.formulas is None:
            self.leaves = leaves_of(stages, problem)
            self.key += (stages.takes_power, self.recording[0].digest())

    @property
    def has_user_code(self) -> bool:
        return bool(self.user_parts) or self.stages.formulas is None

    @property
    def digest(self) -> object:
        """Of all that decides the results, beside the weights and the problem's numbers."""
        layers = repr(self.recording[1]) if self.stages.formulas is None else None
        return self.key, layers, self.stages.iterations, self.stages.ends_early

    @cached_property
    def recording(self) -> tuple[Trace, Any]:
        stages, start = self.stages, None if self.start is None else self.start[:1]
        fixes_band = bool(self.user_parts)
        options = (fixes_band, stages.differentiates, stages.takes_power)
        trace = Trace(self.problem[:1], start, stages.formulas, *options)
        with _without_collection(), trace.recorder.recording():
            return trace, stages.record(trace)

    @cached_property
    def program(self) -> Program:
        if (found := _programs.get(self.key)) is None:
            try:
                found = self._compiled() if self.user_parts else self._from_disk()
            except CannotCompile as error:
                found = str(error)
            if len(_programs) >= MAX_REMEMBERED:
                del _programs[next(iter(_programs))]
            _programs[self.key] = found
        if isinstance(found, str):
            raise CannotCompile(found)
        if self.stages.formulas is None:  # Networks of any depth may share their stages.
            return replace(found, recorded=self.recording[1])
        return found

    def _compiled(self) -> Program:
        from unfolded_isac.jit.linking import compile_program  # Most runs never need it.

        trace, recorded = self.recording
        return compile_program(
            trace, recorded, self.stages.driver, self.has_user_code, self.is_batch
        )

    def _from_disk(self) -> Program:
        key = (self.key, SOURCE, torch.__version__, identity())
        if (stored := CACHE.load(key)) is not None:
            return Program.from_bytes(stored)
        program = self._compiled()
        CACHE.store(key, program.to_bytes())
        CACHE.trim()
        return program
