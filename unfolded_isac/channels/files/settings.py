"""The `channels` section for a file."""

from dataclasses import dataclass, fields
from pathlib import Path

from unfolded_isac.channels.base import Position, check_position, positions_in
from unfolded_isac.channels.element_pattern import PATTERNS
from unfolded_isac.common.errors import InputError, check_choice, check_range

AXES = ("realisation", "subcarrier", "receiver", "element")
OTHER_AXES = ("antenna", "single", "part", "path")
"""An axis of length 1; the real and the imaginary part; the paths of an impulse response."""
_EXCLUSIVE = (
    ("subcarrier_indices", "frequencies"),
    ("subcarrier_indices", "delays"),
    ("fft_size", "delays"),
    ("target_variable", "target_position_m"),
    ("target_variable", "delays"),
    ("users", "pool"),
)


@dataclass(frozen=True)
class ChannelFile:
    """docs/channels.md explains each setting. A preset sets `simulator`."""

    path: str
    variable: str | None = None
    imaginary: str | None = None
    cell: int | None = None
    axes: tuple[str, ...] = AXES
    element_order: str = "microstrip"
    convention: str = "Hx"
    users: tuple[int, ...] | None = None
    target: int | tuple[int, ...] | None = -1
    grid: str = "centred"
    noise_power: float | None = None
    reflection: float = 1.0
    causal: bool | str | None = None
    simulator: str | None = None
    panel: tuple[int, int] | None = None
    spacing_hz: float | None = None
    frequencies: str | None = None
    delays: str | None = None
    target_variable: str | None = None
    target_position_m: Position | tuple[Position, ...] | None = None
    pool: bool = False
    true_variable: str | None = None
    cross_section_m2: float = 1.0
    fft_size: int | None = None
    subcarrier_indices: tuple[int, ...] | str | None = None
    target_frame: str = "array"
    pattern: str | None = None

    kind = "file"

    def __post_init__(self) -> None:
        for axis in self.axes:
            check_choice("each of channels.axes", axis.removesuffix("?"), (*AXES, *OTHER_AXES))
        for needed in AXES[2:]:
            if needed not in self.axes:
                raise InputError(f"channels.axes must name the {needed} axis.")
        check_choice("channels.element_order", self.element_order, ("microstrip", "position"))
        check_choice("channels.convention", self.convention, ("Hx", "hHx"))
        check_choice("channels.grid", self.grid, ("centred", "fft", "upward"))
        if self.simulator is not None:
            check_choice("channels.simulator", self.simulator, ("sionna", "deepmimo", "quadriga"))
        if isinstance(self.causal, str):
            check_choice("channels.causal", self.causal, ("native", "true", "false"))
        check_range("channels.reflection", self.reflection, 0, 1e3)
        if self.noise_power is not None:
            check_range("channels.noise_power", self.noise_power, 1e-300, 1e300)
        if self.spacing_hz is not None:
            check_range("channels.spacing_hz", self.spacing_hz, 1e3, 1e12, "It is in hertz.")
        if self.pattern is not None:
            check_choice("channels.pattern", self.pattern, PATTERNS)
        if self.fft_size is not None:
            check_range("channels.fft_size", self.fft_size, 1, 2**24)
        check_choice("channels.target_frame", self.target_frame, ("array", "simulator"))
        for position in positions_in(self.target_position_m):
            boresight = "z" if self.target_frame == "array" else "x"
            check_position("channels.target_position_m", position, boresight)
        self._check_combinations()

    def _check_combinations(self) -> None:
        if self.imaginary is not None and self.variable is None:
            raise InputError("channels.imaginary needs channels.variable, the real part.")
        if "path" in self.axes and (self.delays is None or "subcarrier" in self.axes):
            raise InputError("path in channels.axes needs channels.delays, and no subcarrier axis.")
        if self.fft_size is not None and self.simulator != "deepmimo":
            raise InputError(
                "channels.fft_size is DeepMIMO's: it needs channels.simulator=deepmimo."
            )
        if self.target_frame == "simulator" and not (self.simulator and self.target_position_m):
            raise InputError(
                "channels.target_frame=simulator needs channels.target_position_m, and a preset "
                "such as channels=sionna."
            )
        if self.subcarrier_indices is not None and not (self.spacing_hz or self.fft_size):
            raise InputError("channels.subcarrier_indices needs their step, channels.spacing_hz.")
        if self.target == ():
            raise InputError("channels.target is empty: write channels.target=null for no target.")
        apart = ("target_variable", "target_position_m", "pool")
        pairs = (*_EXCLUSIVE, *(("target", x) for x in apart if self.target is not None))
        for pair in pairs:
            if set(pair) <= set(self.changed):
                raise InputError("channels.{} and channels.{} exclude each other.".format(*pair))

    @property
    def changed(self) -> list[str]:
        """The settings that differ from their defaults."""
        return [x.name for x in fields(self)[1:] if getattr(self, x.name) != x.default]

    @property
    def file(self) -> Path:
        return Path(self.path).expanduser()

    @property
    def signs(self) -> str:
        """`printed` as in the paper; or physical, in `native` or in `conjugated` phasors."""
        causal = str(self.causal).lower()
        if causal == "none":
            return "native" if self.simulator else "printed"
        return {"true": "conjugated", "false": "printed"}.get(causal, causal)

    @property
    def has_no_target(self) -> bool:
        return all(x is None for x in (self.target, self.target_variable, self.target_position_m))
