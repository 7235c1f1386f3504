"""The scans that the tomosynthesis studies share."""

import functools
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import ctorch
from _trace import Trace
from ctorch import geometry, objectives, optim, physics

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

    def trace(self, log_dir: Path | None = None, patience: int | None = None) -> Trace:
        # Both tissues are wrong by the same amount, so this is the papers' error over all weights.
        size = float(self.model.expand(self.truth).norm()) / 2**0.5
        return Trace(self.truth, size=size, log_dir=log_dir, patience=patience)
