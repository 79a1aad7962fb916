"""python examples/sionna_link.py FIGURE: LDPC-coded symbols through Sionna, with our beams.

Sionna draws the channels, and our solver designs for them. Sionna then sends 16-QAM at the code
rate 1/2, and counts the blocks that are decoded wrongly. It needs the extra `sionna`.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sionna import phy
from sionna.phy.channel import tr38901

import unfolded_isac as isac

CARRIER_HZ, SPACING_HZ, USERS = 28e9, 120e3, 3
BITS_PER_SYMBOL, SYMBOLS_PER_BLOCK = 4, 528


def urban_channels(count: int, subcarriers: int) -> torch.Tensor:
    """H as Sionna has it: [batch, user, its antenna, 1, element, time, subcarrier]."""
    shared = {"polarization": "single", "polarization_type": "V", "carrier_frequency": CARRIER_HZ}
    panel = tr38901.PanelArray(5, 10, antenna_pattern="38.901", **shared)
    phone = tr38901.PanelArray(1, 1, antenna_pattern="omni", **shared)
    model = tr38901.UMi(CARRIER_HZ, "low", phone, panel, "downlink", False, False)
    places = phy.channel.gen_single_sector_topology(count, USERS, "umi", indoor_probability=0.0)
    model.set_topology(*places)
    offsets = phy.channel.subcarrier_frequencies(subcarriers, SPACING_HZ)
    gains, delays = model(1, 1.0)
    one_by_one = zip(gains.split(1), delays.split(1), strict=True)  # That needs less memory.
    return torch.cat([phy.channel.cir_to_ofdm_channel(offsets, *x, True) for x in one_by_one])


def designed(h: torch.Tensor, power_db: float, subband_size: int) -> isac.Scores:
    """The fairest design, since all users get the same modulation. It also lights a target."""
    system = isac.System(carrier_hz=CARRIER_HZ, power_db=power_db, subband_size=subband_size)
    channels = isac.load_channels(
        h, system, "sionna", spacing_hz=SPACING_HZ, target_position_m=(2.0, 0.0, 10.0)
    )
    objective = isac.Objective(goal="fairness", min_rate=1.0, min_radar_snr_db=10.0)
    problem = isac.make_problem(
        channels, objective, hardware=isac.Varactor(), feed=isac.LoadedFeed()
    )
    return isac.score(problem, isac.solve(problem, isac.load_model("structured", problem)).design)


def received(h: torch.Tensor, scores: isac.Scores, symbols: torch.Tensor) -> torch.Tensor:
    """The users' equalised symbols, for those that are sent: [batch, user, time, subcarrier]."""
    beams = scores.beams.to(h)  # [batch, subcarrier, element, column], the radar's columns first
    probing = phy.utils.complex_normal([len(h), beams.shape[3] - USERS, *symbols.shape[2:]])
    sent = torch.einsum("bfnc,bctf->bntf", beams, torch.cat([probing, symbols], 1))
    heard = phy.channel.ApplyOFDMChannel()(sent[:, None], h, scores.noise_power)[:, :, 0]
    own = torch.einsum("bknf,bfnk->bkf", h[:, :, 0, 0, :, 0], beams[..., -USERS:])
    return heard / own[:, :, None]


def block_error_rate(h: torch.Tensor, scores: isac.Scores) -> float:
    """Each block is spread over the whole band."""
    blocks, length = h.shape[-1] // SYMBOLS_PER_BLOCK, SYMBOLS_PER_BLOCK * BITS_PER_SYMBOL
    encoder = phy.fec.ldpc.LDPC5GEncoder(length // 2, length, BITS_PER_SYMBOL)
    bits = phy.mapping.BinarySource()([len(h), USERS, blocks, length // 2])
    symbols = phy.mapping.Mapper("qam", BITS_PER_SYMBOL)(encoder(bits)).mT.flatten(2)

    def by_block(values: torch.Tensor) -> torch.Tensor:
        return values.unflatten(2, (-1, blocks)).mT

    heard = received(h, scores, symbols[:, :, None])[:, :, 0]
    noise = 1 / scores.sinr.mT.to(h.device).clamp_min(1e-6)
    demapper = phy.mapping.Demapper("app", "qam", BITS_PER_SYMBOL)
    decoded = phy.fec.ldpc.LDPC5GDecoder(encoder)(demapper(by_block(heard), by_block(noise)))
    return phy.utils.compute_bler(bits, decoded).item()


def main(figure: Path, count: int = 16, subcarriers: int = 3168) -> None:
    if figure.exists():
        sys.exit(f"{figure} already exists.")
    phy.config.seed = 0
    h, powers_db = urban_channels(count, subcarriers), range(36, 54, 2)
    plt.figure(figsize=(4.5, 3.2), layout="constrained")
    for size, marker in ((48, "o"), (subcarriers, "s")):
        rates = [block_error_rate(h, designed(h, power, size)) for power in powers_db]
        print(f"Subbands of {size}:", *(f"{x:.3f}" for x in rates))
        plt.plot(powers_db, rates, marker=marker, label=f"Subbands of {size:,}")
    plt.xlabel("Power over the noise of one subcarrier (dB)")
    plt.ylabel("Block error rate")
    plt.grid(alpha=0.3)
    plt.legend()
    plt.savefig(figure, dpi=150)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "bler.png"))
