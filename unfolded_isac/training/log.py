"""What TensorBoard shows of a training run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_isac.common.building import flatten
from unfolded_isac.networks.unrolled import Unrolled
from unfolded_isac.structured.solver import Structured
from unfolded_isac.training.validation import Figures

COMPARED = ("objective", "sum_rate", "estimate_nmse_db")
"""These have a level line for each baseline."""
_BINS = 64
HISTOGRAM_VALUES = 2**16
"""Of a larger tensor, only about so many count."""


class TrainingLog:
    """`lines` has the validation figures of each baseline."""

    def __init__(self, folder: Path, first_update: int, lines: Mapping[str, Figures]) -> None:
        from torch.utils.tensorboard import summary  # Slow to import.

        from unfolded_isac.training.events import EventFile

        self.summary: Any = summary
        self.events, self.lines = EventFile(folder, first_update), lines
        curves = ("validation", *lines)
        charts = {
            x: ["Multiline", [f"^{x}/{curve}$" for curve in curves]]
            for x in COMPARED
            if x in lines["untrained"]
        }
        self.events.add(summary.custom_scalars({"Does it learn?": charts}), first_update)

    def scalars(self, values: Mapping[str, float], update: int) -> None:
        self.events.add_scalars(values, update)

    def validation(
        self, network: nn.Module, figures: Figures, history: list[float], update: int
    ) -> None:
        self.scalars({f"{name}/validation": x for name, x in figures.items()}, update)
        for baseline, own in self.lines.items():
            self.scalars(
                {f"{name}/{baseline}": own[name] for name in COMPARED if name in own}, update
            )
        for name, weights in network.named_parameters():
            values = torch.view_as_real(weights) if weights.is_complex() else weights
            values = values.detach().flatten()[:: 1 + values.numel() // HISTOGRAM_VALUES]
            if len(values) and values.isfinite().all():
                self.events.add(self.summary.histogram(f"parameters/{name}", values, _BINS), update)
        if len(history) > 1:
            steps = network.steps() if isinstance(network, Unrolled | Structured) else {}
            self._layers(steps, history, getattr(network, "num_layers", len(history)), update)

    def _layers(
        self, steps: dict[str, Tensor], history: list[float], depth: int, update: int
    ) -> None:
        """Each layer's steps and objective as curves over training, and as one picture."""
        for name, values in steps.items():
            by_layer = enumerate(values.tolist(), 1)
            self.scalars({f"steps_{name}/layer_{n:02}": x for n, x in by_layer}, update)
        objectives = enumerate(history[: depth + 1])
        self.scalars({f"objective_by_layer/layer_{n:02}": x for n, x in objectives}, update)
        self._picture(steps, history, update)

    def _picture(self, steps: dict[str, Tensor], history: list[float], update: int) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8 if steps else 4, 3), layout="constrained")
        left, right = figure.subplots(1, 2 if steps else 1, squeeze=False)[0, [0, -1]]
        for name, values in steps.items():
            left.plot(range(1, len(values) + 1), values.tolist(), marker=".", label=name)
        if steps:
            is_positive = all((values > 0).all() for values in steps.values())
            left.set(xlabel="Layer", ylabel="Step", yscale="log" if is_positive else "linear")
            left.legend(handles=left.get_lines())
        right.plot(history, marker=".", label="now")
        for (name, figures), dashes in zip(self.lines.items(), (":", "--"), strict=False):
            right.axhline(figures["objective"], color="grey", linestyle=dashes, label=name)
        right.set(xlabel="Layer", ylabel="Validation objective")
        right.legend()
        for axis in (left, right):
            axis.locator_params("x", integer=True)
        (canvas := FigureCanvasAgg(figure)).draw()
        pixels = np.asarray(canvas.buffer_rgba())[..., :3]
        self.events.add(self.summary.image("by_layer", pixels, dataformats="HWC"), update)

    def hyperparameters(self, config: dict[str, Any], best: float, update: int) -> None:
        values = {
            name: value if isinstance(value, int | float | str) else str(value)
            for name, value in flatten(config).items()
            if value is not None
        }
        result = {"objective/validation_best": best}
        for part in self.summary.hparams(values, result):
            self.events.add(part, update)
        self.scalars(result, update)

    def close(self) -> None:
        self.events.close()
