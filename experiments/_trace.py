"""How the papers' studies follow a solver: its errors, its time and its TensorBoard run."""

import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torch import Tensor

from ctorch import monitor, optim


class Trace(optim.Callback):
    """Each iterate's relative error and CPU time, the best iterate, and those in `keep`.

    With `patience`, it ends the run that many iterations after the least error.
    """

    def __init__(
        self,
        truth: Tensor,
        *,
        size: float | None = None,
        log_dir: Path | None = None,
        patience: int | None = None,
        keep: Collection[int] = (),
    ) -> None:
        self.truth, self.size = truth, size or float(truth.norm())
        self.patience, self.keep = patience, keep
        self.logger = log_dir and monitor.TensorBoardLogger(log_dir, truth=truth, image_every=100)
        self.errors: list[float] = []
        self.seconds: list[float] = []
        self.kept: dict[int, Tensor] = {}
        self.best = 0

    def start(self, problem: Any, max_iter: int) -> None:
        if self.logger:
            self.logger.start(problem, max_iter)

    def __call__(self, state: optim.State) -> None:
        now = time.process_time()
        self.seconds.append(self.seconds[-1] + now - self._resumed if self.seconds else 0.0)
        self.errors.append(float((state.x - self.truth).norm()) / self.size)
        if self.errors[-1] <= self.errors[self.best]:
            self.best, self.best_x = state.iteration, state.x.clone()
        if state.iteration in self.keep:
            self.kept[state.iteration] = state.x.clone()
        if self.logger:
            self.logger(state)
        if self.patience is not None and state.iteration >= self.best + self.patience:
            raise StopIteration
        self._resumed = time.process_time()

    def finish(self, result: optim.Result) -> None:
        self.result = result
        if self.logger:
            self.logger.close()

    def at(self, iteration: int) -> dict[str, float]:
        """The figures of an iteration, or of the last one if the run ended before it."""
        record = self.result.history[min(iteration, self.result.iterations)]
        return {
            "error": self.errors[record.iteration],
            "iterations": record.iteration,
            "projections": record.evaluations + record.gradients,
            "seconds": self.seconds[record.iteration],
        }


def plot_errors(panels: dict[str, dict[str, Trace]], out: Path, name: str) -> None:
    """The error against the iteration, and against the time."""
    for axis in ("iteration", "seconds"):
        curves = {
            title: {
                label: (t.seconds, t.errors) if axis == "seconds" else t.errors
                for label, t in traces.items()
            }
            for title, traces in panels.items()
        }
        monitor.plot_curves(
            curves, out / f"{name}_{axis}.png", xlabel=axis, ylabel="relative error"
        )
