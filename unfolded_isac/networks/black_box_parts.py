"""What the black boxes share: what they read of a channel, and how their outputs become a design.

A network on raw channels, with raw beams as its output, learns almost nothing. So these get the
structure that is known to help.
"""

import math

import torch
from torch import Tensor

from unfolded_isac.problem.design import Design
from unfolded_isac.problem.point import Point
from unfolded_isac.problem.problem import Problem

ELEMENT_FEATURES = 13
BEAM_FEATURES = 6
_TINY = 1e-20


def _power(values: Tensor) -> Tensor:
    return values.real**2 + values.imag**2


def _roles(problem: Problem, like: Tensor) -> Tensor:
    """1 for a target and 0 for a user, along the receivers' axis, which is the third."""
    is_target = torch.arange(like.shape[2], device=like.device) >= problem.num_users
    return is_target.to(like.dtype).view(-1, *[1] * (like.ndim - 3)).expand_as(like)


def element_features(problem: Problem) -> Tensor:
    """[realisation, receiver, chain, position, feature], for the band's edges and its centre.

    The precoder can undo a phase that a whole feed shares, so it is taken out.
    """
    subcarriers = [0, problem.gains.shape[1] // 2, -1]
    paths = problem.gains[:, subcarriers].conj() * problem.waveguide[subcarriers, None]
    chains = problem.num_chains if paths.shape[-1] == len(problem.spread) else 1
    paths = paths.unflatten(-1, (chains, -1))
    common = paths[..., paths.shape[-1] // 2, None]
    gain = _power(paths).mean((1, 3, 4), keepdim=True) + _TINY
    paths = paths * common.conj() * (gain * (_power(common) + _TINY)).rsqrt()
    like = paths.real[:, :1]
    level = (gain * problem.power).log() / 4
    echo = _power(problem.reflection).flatten(1).mean(1).view(-1, 1, 1, 1, 1).log1p()
    place = torch.linspace(-1, 1, like.shape[-1]).to(like)
    others = [level, level - level.mean(2, keepdim=True), _roles(problem, like), place]
    others += [_roles(problem, like) * echo, place**2, _power(paths).mean(1, keepdim=True).log1p()]
    features = torch.cat([paths.real, paths.imag, *(x.expand_as(like) for x in others)], 1)
    return features.movedim(1, -1)


def with_elements(problem: Problem, outputs: Tensor | None) -> Point:
    """`outputs` are [realisation, element, parameter]. The precoder is still empty."""
    parameters = [
        low + (high - low) * x.sigmoid() if math.isfinite(high - low) else math.pi * x
        for (low, high), x in zip(
            problem.hardware.ranges, () if outputs is None else outputs.unbind(-1), strict=True
        )
    ]
    shape = (*problem.gains.shape[:2], problem.num_chains, problem.gains.shape[2])
    return Point.at(problem, Design(tuple(parameters), problem.gains.new_zeros(shape)))


def _channel(point: Point) -> Tensor:
    """In a scale in which each beam has a power of about 1."""
    problem = point.problem
    _, subcarriers, receivers, _ = problem.gains.shape
    return point.channel[:, :, :receivers] * (problem.power / (subcarriers * receivers)) ** 0.5


def _inverse(channel: Tensor, ridge: Tensor) -> Tensor:
    gram = channel @ channel.mH
    diagonal = ridge + 1e-6 * gram.diagonal(0, -2, -1).real
    return torch.linalg.solve_ex(
        gram + torch.diag_embed(diagonal), torch.diag_embed(1 + 0j * ridge)
    )[0]


def beam_features(point: Point) -> tuple[Tensor, Tensor]:
    """[realisation, subcarrier, receiver, feature], and how alike each two channels are."""
    channel, problem = _channel(point), point.problem
    gain = _power(channel).sum(-1) + _TINY
    likeness = _power(channel @ channel.mH) / gain[..., None] / gain[..., None, :]
    roles = _roles(problem, gain)
    echo = _power(problem.reflection).reshape(*gain.shape[:2], -1)
    echo = echo * _power(problem.gains[:, :, problem.num_users :]).mean(-1)
    echo = torch.cat([torch.zeros_like(gain[..., : problem.num_users]), echo], -1)
    # What a user keeps of its gain, if it must not disturb the other users.
    inverse = _inverse(channel, 1 + 1e6 * roles * gain).diagonal(0, -2, -1).real
    clear = (1 / inverse - 1).clamp_min(0) * (1 - roles)
    level, total = gain.log1p(), gain.sum(1, keepdim=True).log1p().expand_as(gain)
    features = [level, clear.log1p(), (echo * gain).log1p(), total, level - level.amax(1, True)]
    return torch.stack([*features, 2 * roles], -1) / 2, likeness


def with_powers_and_weights(point: Point, outputs: Tensor) -> Design:
    """Regularised zero forcing. `outputs` are [realisation, subcarrier, receiver, 2]: the
    logarithms of each beam's power, and of the weight of interference at its receiver."""
    channel, users = _channel(point), point.problem.num_users
    powers, weights = outputs.unbind(-1)
    weights = (weights - 4 * _roles(point.problem, weights)).clamp(-12, 12)
    beams = channel.mH @ _inverse(channel, (-weights).exp())
    # Its columns shrink with the weights, so they are scaled before their squares are taken.
    beams = beams * (1 + (-weights).exp())[:, :, None]
    shares = (2 * powers).flatten(1).softmax(1).view_as(powers) + 1e-12
    beams = beams * (shares / (_power(beams).sum(2) + _TINY)).sqrt()[:, :, None]
    return point.with_beams(beams.roll(-users, -1)).design
