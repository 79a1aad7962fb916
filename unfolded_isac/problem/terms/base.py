"""What a solver may ask of a term. docs/structured.md says how each answer is used."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_isac.common.operations import TINY, gradient_of
from unfolded_isac.problem.signal import Allocation, ByColumn, Layout, Received, Signal

ByRealisation = Float[Tensor, "realisation"]


class Marginal(NamedTuple):
    """What a term gains and loses from more power in each beam, and from a share more in all."""

    gain: ByColumn
    loss: ByColumn | None
    power_slope: ByRealisation


class Term(ABC):
    """The base class for a further term of the objective.

    Derive a frozen dataclass from it, and write `value`. Autograd supplies the gradients. Its
    fields become its settings under `objective.terms`. It must give the same values at each call,
    so a term that draws random numbers needs a fixed seed.

    Example:
        >>> @dataclasses.dataclass(frozen=True)
        ... class EvenEcho(isac.Term):
        ...     def value(self, signal):
        ...         return -signal.target_snr.sum(-1).var(1)
        >>> objective = isac.Objective(terms=[EvenEcho()])
        >>> problem = isac.make_problem(isac.make_channels(count=2), objective)
        >>> isac.Point.start(problem).objective.shape
        torch.Size([2])
    """

    _follows_conventions = False
    """Whether its `channels` take their sign of time from the problem's conventions."""

    @abstractmethod
    def value(self, signal: Signal) -> ByRealisation:
        """Compute what the term adds to the objective.

        Args:
            signal: What the receivers hear.

        Returns:
            A real tensor [realisation].
        """

    def channels(
        self, problem: Any
    ) -> Complex[Tensor, "realisation subcarrier receiver element"] | None:
        """Add receivers of the term's own. They hear `signal.heard_by(self)`. It is optional.

        A path of length d has the phase exp(-jkd), here and in the `gains` that it is given. The
        package converts both to the convention of a channel file.

        Args:
            problem: The `Problem`.

        Returns:
            Their channels g, complex [realisation, subcarrier, receiver, element], or None.
        """
        return None

    def rows(self, layout: Layout) -> slice:
        """The rows of Y that it depends on. `slope` and `curvature` cover only those."""
        return slice(0, layout.groups[-1].stop)

    def slope(self, signal: Signal) -> Received:
        """Half of its gradient in Y: ∂value/∂conj(Y)."""
        found = gradient_of(lambda x: self.value(replace(signal, received=x)), signal.received)
        return found[:, :, self.rows(signal.layout)] / 2

    def ear_slope(self, signal: Signal) -> Tensor | None:
        """The same in `signal.ears`, where the feeds listen. None if it does not depend on them."""
        assert signal.ears is not None
        found = gradient_of(lambda x: self.value(replace(signal, ears=x)), signal.ears)
        return found[:, :, self.rows(signal.layout)] / 2

    def _gains(self, signal: Signal) -> Tensor:
        """What it gains from a share more of each |Y|²."""
        return (self.slope(signal).conj() * signal.received[:, :, self.rows(signal.layout)]).real

    def curvature(self, signal: Signal) -> Float[Tensor, "realisation subcarrier receiver"]:
        """The weight of |Y|² in each row. By default it is that of the entries which do harm."""
        gains, power = self._gains(signal), signal.power[:, :, self.rows(signal.layout)]
        return -gains.clamp_max(0).sum(-1) / (torch.where(gains < 0, power, 0).sum(-1) + TINY)

    def nulls(self, signal: Signal, power_price: ByRealisation) -> Tensor | None:
        """How hard the precoder or the radar's filter holds each row at 0, if it is for that alone.

        Such a row's channel becomes small, so that a short step of the elements turns it far.
        """
        return None

    def power_slope(self, signal: Signal) -> ByRealisation:
        """What it gains from a share more power in all beams."""
        return self._gains(signal).sum((1, 2, 3))

    def marginal(self, allocation: Allocation) -> Marginal:
        gains = self._gains(allocation.signal)
        gain, loss = (x.clamp_min(0).sum(2) / allocation.power for x in (gains, -gains))
        return Marginal(gain, loss, gains.sum((1, 2, 3)))
