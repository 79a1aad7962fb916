"""An antenna under errors: its effective channel is a mean, and has a variance."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.common.operations import TINY, abs2
from unfolded_isac.hardware.elements.base import Parameters
from unfolded_isac.hardware.feeds.base import (
    Antenna,
    Aperture,
    ByChain,
    ByElement,
    Channel,
    Precoder,
    Scene,
    Transfer,
)

Variance = Float[Tensor, "realisation subcarrier receiver chain"]


@dataclass(frozen=True)
class _Wrapper(Antenna):
    inner: Antenna
    error: float

    @property
    def elements_are_weights(self) -> bool:  # type: ignore[override]
        return self.inner.elements_are_weights

    @property
    def is_passive(self) -> bool:  # type: ignore[override]
        return self.inner.is_passive

    def radiated(self, sent: Tensor) -> Tensor:
        return self.inner.radiated(sent)


@dataclass(frozen=True)
class WithChannelError(_Wrapper):
    """The share `error` of each receiver's mean gain is unknown."""

    def tuned(self, scene: Scene, parameters: Parameters) -> Aperture:
        return _ChannelError(scene, parameters, self.inner.tuned(scene, parameters), self.error)


@dataclass(frozen=True)
class WithEstimateError(_Wrapper):
    """The channels are an estimator's mean, and the scene has their error."""

    def tuned(self, scene: Scene, parameters: Parameters) -> Aperture:
        return _EstimateError(scene, parameters, self.inner.tuned(scene, parameters), 0.0)


@dataclass(frozen=True)
class WithResonanceError(_Wrapper):
    """Each resonance is wrong by the share `error`, as a standard deviation."""

    def tuned(self, scene: Scene, parameters: Parameters) -> Aperture:
        return _ResonanceError(scene, parameters, self.inner.tuned(scene, parameters), self.error)


@dataclass(frozen=True)
class _Uncertain(Aperture):
    """It adds its own errors to those of the aperture inside."""

    inner: Aperture
    error: float

    @property
    def variance(self) -> Variance:
        """Of `channel`, by this error alone."""
        raise NotImplementedError

    def weighted_variance(self, weights: Variance, per_gain: ByChain) -> tuple[ByElement, Tensor]:
        """The gradient and the curvature of Σ weights · variance / 2, in the responses."""
        raise NotImplementedError

    @property
    def responses(self) -> ByElement:
        return self.inner.responses

    @property
    def transfer(self) -> Transfer:
        return self.inner.transfer

    @property
    def chain_gain(self) -> ByChain:
        return self.inner.chain_gain

    @property
    def reception(self) -> Tensor:
        return self.inner.reception

    def backward(self, by_channel: Channel, gain_cost: ByChain | None = None) -> ByElement:
        return self.inner.backward(by_channel, gain_cost)

    def excitation(self, chain_power: ByChain) -> Tensor:
        return self.inner.excitation(chain_power)

    def collected(self, values: Tensor) -> Tensor:
        return self.inner.collected(values)

    def error_power(self, precoder: Precoder) -> Tensor:
        return self.inner.error_power(precoder) + self.variance @ abs2(precoder)

    def error_shrinkage(self, curvature: Tensor) -> ByChain:
        users = curvature.shape[2]
        cost = (curvature[..., None] * self.variance[:, :, :users]).sum(2) * self.whitening**2
        return (
            self.inner.error_shrinkage(curvature) ** -2 + self.scene.subbands.mean(cost)
        ).rsqrt()

    def element_model(
        self,
        by_channel: Channel,
        precoder: Precoder,
        interference_weights: Tensor,
        hearing: ByChain | None,
    ) -> tuple[ByElement, Tensor]:
        """No precoder removes the interference that errors let through, so it adds a cost."""
        gradient, curvature = self.inner.element_model(
            by_channel, precoder, interference_weights, hearing
        )
        weights = interference_weights @ abs2(precoder).mT
        per_gain = self.chain_cost * abs2(precoder).sum(-1) / (self.chain_gain + TINY)
        loss, stiffness = self.weighted_variance(weights, per_gain)
        return gradient - loss, curvature + stiffness


@dataclass(frozen=True)
class _ChannelError(_Uncertain):
    @cached_property
    def channel(self) -> Channel:
        return (1 - self.error) ** 0.5 * self.inner.channel

    @property
    def reception(self) -> Tensor:
        return (1 - self.error) * self.inner.reception

    @property
    def _error_gain(self) -> Float[Tensor, "realisation 1 receiver 1"]:
        return self.error * abs2(self.scene.channels).mean((1, 3), keepdim=True)

    @cached_property
    def variance(self) -> Variance:
        return self._error_gain * self.chain_gain[:, :, None]

    def element_model(
        self,
        by_channel: Channel,
        precoder: Precoder,
        interference_weights: Tensor,
        hearing: ByChain | None,
    ) -> tuple[ByElement, Tensor]:
        return super().element_model(
            (1 - self.error) ** 0.5 * by_channel, precoder, interference_weights, hearing
        )

    def weighted_variance(self, weights: Variance, per_gain: ByChain) -> tuple[ByElement, Tensor]:
        """Each element's own part of the chain's gain grows as |q|²."""
        curvature = self.excitation((weights * self._error_gain[:, :, : weights.shape[2]]).sum(2))
        return curvature * self.responses, curvature


@dataclass(frozen=True)
class _EstimateError(_ChannelError):
    @property
    def _error_gain(self) -> Float[Tensor, "realisation subcarrier receiver 1"]:
        """Only the users' channels are estimated."""
        channels, shares = self.scene.channels, self.scene.estimate_error
        assert shares is not None
        known = shares.new_zeros(*shares.shape[:2], channels.shape[2] - shares.shape[2])
        return torch.cat([shares, known], 2)[..., None] * abs2(channels).mean((1, 3), keepdim=True)


@dataclass(frozen=True)
class _ResonanceError(_Uncertain):
    @cached_property
    def response_variance(self) -> Float[Tensor, "realisation subcarrier element"]:
        block = self.scene.element.names.index("resonance")
        return abs2(self.derivative(block) * self._per_subcarrier[block] * self.error)

    @cached_property
    def channel(self) -> Channel:
        """What the wrong resonances scatter is lost to the mean."""
        scattered = self.collected(self.response_variance[:, :, None])
        return self.inner.channel * (1 + scattered / (self.chain_gain[:, :, None] + TINY)).rsqrt()

    @cached_property
    def variance(self) -> Variance:
        return self.collected(self.reception * self.response_variance[:, :, None])

    def weighted_variance(self, weights: Variance, per_gain: ByChain) -> tuple[ByElement, Tensor]:
        """A resonator's variance grows as |q|⁴. What is scattered is lost to its own user too."""
        heard = 2 * self.excitation(per_gain)
        for user in range(weights.shape[2]):
            heard = heard + self.reception[:, :, user] * self.excitation(weights[:, :, user])
        curvature = 2 * heard * self.response_variance / (abs2(self.responses) + TINY)
        return curvature * self.responses, curvature
