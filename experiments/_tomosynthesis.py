"""The scans and the bookkeeping that the tomosynthesis studies share."""

import functools
import time
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import ctorch
from ctorch import geometry, monitor, objectives, optim, physics

ENERGIES = torch.linspace(10, 28, 37, dtype=torch.float64)
# The papers' shifts and weights belong to a scale of the data that they do not give. We fix it by
# ‖JᵀJ‖ at the start.
LARGEST_CURVATURE = 1e3


def box(shape: tuple[int, int, int], extent: tuple[float, float, float]) -> ctorch.Grid:
    """A grid of `extent` mm that stands on the detector."""
    spacing = [length / count for length, count in zip(extent, shape, strict=True)]
    return ctorch.Grid(shape, spacing, center=(extent[0] / 2, 0, 0))


def projector(grid: ctorch.Grid, views: int) -> ctorch.Projector:
    """Views over ±17° from 640 mm, on a detector with the grid's pixels."""
    scan = geometry.tomosynthesis(
        angles_deg=torch.linspace(-17, 17, views),
        detector_shape=grid.shape[1:],
        pixel_size=grid.spacing[1:],
        source_to_detector=640.0,
    )
    return ctorch.Projector(grid, scan)


@functools.cache
def response() -> Tensor:
    """A W tube at 28 kV behind 0.7 mm of Al, on an integrating detector; the open beam is 1."""
    spectrum = physics.Spectrum.tube(28, "W", {"Al": 0.7}).resampled(ENERGIES)
    fluence = physics.integrating_response(spectrum)
    return fluence / fluence.sum()


def tissues() -> Tensor:
    return physics.attenuation_table(["adipose", "glandular"], ENERGIES)


def noisy(expected: Tensor, level: float) -> Tensor:
    """With white noise of `level` times the data's norm."""
    generator = torch.Generator().manual_seed(0)
    return physics.gaussian_noise(expected, relative=level, generator=generator)


class Scan(NamedTuple):
    """A two-tissue scan, with the glandular weights as the only unknowns."""

    model: objectives.SumToOne
    truth: Tensor
    expected: Tensor

    @classmethod
    def of(cls, weights: Tensor, grid: ctorch.Grid, views: int) -> "Scan":
        full = ctorch.PolyenergeticModel(projector(grid, views), tissues(), response())
        return cls(objectives.SumToOne(full), weights[1:], full(weights))

    @property
    def start(self) -> Tensor:
        return torch.full_like(self.truth, 0.5)

    def misfit_scale(self) -> float:
        """The factor on the least-squares term that gives it `LARGEST_CURVATURE`."""
        A, start = self.model.projector, self.start
        curvature = objectives.LeastSquares(self.model, self.expected).curvature(A(start))[0]
        return LARGEST_CURVATURE / optim.power_method(lambda v: A.adjoint(curvature * A(v)), start)

    def trace(self, log_dir: Path | None = None, patience: int | None = None) -> "Trace":
        # Both tissues are wrong by the same amount, so this is the papers' error over all weights.
        size = float(self.model.expand(self.truth).norm()) / 2**0.5
        return Trace(self.truth, size=size, log_dir=log_dir, patience=patience)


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
