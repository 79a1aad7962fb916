"""What TensorBoard shows of a training run. It sorts tags, so `objective` comes first."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from unfolded_isac.files.checkpoints import Model
from unfolded_isac.settings.building import flatten
from unfolded_isac.training.validation import Figures


class TrainingLog:
    def __init__(self, folder: Path, first_update: int) -> None:
        # An interrupted run logged past its last checkpoint; TensorBoard hides that tail.
        self.writer = SummaryWriter(str(folder), purge_step=first_update)

    def figures(self, split: str, figures: Figures, update: int) -> None:
        for name, value in asdict(figures).items():
            self.writer.add_scalar(f"{name}/{split}", value, update)

    def gradient_norm(self, norm: float, update: int) -> None:
        self.writer.add_scalar("optimiser/gradient_norm", norm, update)

    def layers(self, model: Model, history: list[float], update: int) -> None:
        """Each layer's steps and objective as curves over training, and as one picture."""
        steps, figure = model.steps(), Figure(figsize=(8, 3), layout="constrained")
        left, right = figure.subplots(1, 2)
        for name, values in steps.items():
            left.plot(range(1, len(values) + 1), values.tolist(), marker=".", label=name)
            for layer, step in enumerate(values.tolist(), 1):
                self.writer.add_scalar(f"steps_{name}/layer_{layer:02}", step, update)
        for layer, objective in enumerate(history[: model.num_layers + 1]):
            self.writer.add_scalar(f"objective_by_layer/layer_{layer:02}", objective, update)
        is_positive = all((values > 0).all() for values in steps.values())
        left.set(xlabel="Layer", ylabel="Step", yscale="log" if is_positive else "linear")
        left.legend(handles=left.get_lines())
        right.plot(history, marker=".")
        right.set(xlabel="Layer", ylabel="Validation objective")
        self.writer.add_figure("by_layer", figure, update)

    def hyperparameters(self, config: dict[str, Any], best: float) -> None:
        values = {
            name: value if isinstance(value, int | float | str) else str(value)
            for name, value in flatten(config).items()
            if value is not None
        }
        self.writer.add_hparams(values, {"objective/validation_best": best}, run_name=".")

    def close(self) -> None:
        self.writer.close()
