"""What the modulation and coding schemes (MCS) of 5G deliver, from Sionna's tables."""

from functools import cache
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_isac.channels import sionna_extra
from unfolded_isac.channels.sionna_extra import ON_THE_CPU
from unfolded_isac.channels.system import System

ERROR_RATE = 0.1
"""Of a transport block: the most that a scheme may have."""
TABLE = {"mcs_table_index": 2, "mcs_category": 1}
"""That of the downlink, with up to 256-QAM."""
NUM_SCHEMES, SYMBOLS_IN_A_SLOT, WIDEST_SPACING_HZ = 28, 14, 120e3
ALLOCATIONS = 12
"""So many numbers of subbands are tried for each user."""


@cache
def _tables() -> tuple[Any, Any, Tensor]:
    """The mapping to an effective SINR, the error rates, and each scheme's bits for a symbol."""
    system = sionna_extra.module("sys")
    order, rate = sionna_extra.module("phy.nr.utils").decode_mcs_index(
        torch.arange(NUM_SCHEMES), TABLE["mcs_table_index"], is_pusch=False, device="cpu"
    )
    return system.EESM(**ON_THE_CPU), system.PHYAbstraction(**ON_THE_CPU), (order * rate).double()


def throughput_bps(
    sinr: Float[Tensor, "realisation subcarrier stream"], system: System
) -> Float[Tensor, "realisation user"]:
    """Each user gets one scheme on its best subbands: the choice that delivers most.

    Its streams share that scheme, and each has subbands of its own to choose from.
    Like the sum rate, it leaves out the cyclic prefix, pilots and control channels.
    """
    sionna_extra.check_installed("throughput")
    by_user = sinr.detach().cpu().double().unflatten(2, (-1, system.streams_per_user))
    sinr, streams = by_user.mT.flatten(1, 2), torch.arange(system.streams_per_user)
    subband = torch.arange(system.num_subcarriers) // system.subband_size
    subband = (len(streams) * subband[:, None] + streams).flatten()
    count = int(subband[-1]) + 1
    sums = sinr.new_zeros(len(sinr), count, sinr.shape[2]).index_add(1, subband, sinr.log1p())
    means = sums / subband.bincount()[:, None]
    ranks = means.argsort(dim=1, descending=True, stable=True).argsort(1)[:, subband]
    spaced = (x(1, count, ALLOCATIONS // 2 + 1) for x in (np.linspace, np.geomspace))
    sizes = range(1, count + 1) if count <= ALLOCATIONS else np.unique(np.rint([*spaced]))
    with sionna_extra.drawing(0):
        found = [_delivered(torch.where(ranks < size, sinr, 0), system) for size in sizes]
    return torch.stack(found).amax(0)


def _delivered(sinr: Tensor, system: System) -> Float[Tensor, "realisation user"]:
    """With the best scheme, on the subcarriers whose SINR is not 0."""
    to_effective, error_rates, bits = _tables()
    each = sinr[:, None, None, :, :, None].expand(-1, NUM_SCHEMES, -1, -1, -1, -1)
    schemes = torch.arange(NUM_SCHEMES, dtype=torch.int32)[:, None].expand(
        len(sinr), -1, sinr.shape[2]
    )
    effective = to_effective(each, schemes, **TABLE)
    # A coarse grid stands for one of 5G, whose blocks are longer.
    spacing_hz = system.subcarrier_spacing_hz
    width_hz = (sinr > 0).sum(1)[:, None] * spacing_hz
    symbols = SYMBOLS_IN_A_SLOT * (width_hz / min(spacing_hz, WIDEST_SPACING_HZ)).round()
    *_, errors, _ = error_rates(
        schemes,
        sinr_eff=effective,
        num_allocated_re=symbols.expand_as(schemes).int(),
        check_mcs_index_validity=False,
        **TABLE,
    )
    return torch.where(errors <= ERROR_RATE, width_hz * bits[:, None] * (1 - errors), 0).amax(1)
