"""The baseline of train_unrolled.py: TV with every choice made by looking at the truth.

It minimises weighted least squares on the log data plus TV over weights in [0, 1], by L-BFGS with
the preconditioner across materials. Bone displaces water in these phantoms, and the network can
learn that, so TV is told too: it acts on water plus a share of bone, and on bone. A ray's weight is
a power of its counts: 1 gives the Poisson likelihood to second order, and less heeds the
discretisation error at bright edges less.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import ctorch
from ctorch import methods, objectives

CLOSE_ENOUGH_DB = 0.1


class Settings(NamedTuple):
    log_water_strength: float
    log_bone_strength: float
    log_smoothing: float
    power_of_counts: float
    share_of_bone: float


FIRST_GUESS = Settings(-3.1, -2.3, -5.2, 0.2, 0.85)
FIRST_STEPS = Settings(0.4, 0.4, 0.7, 0.15, 0.1)


class DisplacedTV(objectives.Objective):
    """TV on (water + share · bone, bone): an edge where bone replaces water is paid for once."""

    def __init__(self, grid: ctorch.Grid, settings: Settings) -> None:
        super().__init__()
        *strengths, smoothing = np.exp(settings[:3]).tolist()
        self.tv = objectives.TotalVariation(grid, weights=strengths, smoothing=smoothing)
        self.share = float(settings.share_of_bone)

    def forward(self, x: Tensor) -> Tensor:
        water, bone = x
        return self.tv(torch.stack([water + self.share * bone, bone]))


class Runs(NamedTuple):
    """Reconstructions of a batch of scans. Each field is `(iterations, scans, ...)`."""

    iterates: Tensor
    projections: Tensor
    cpu_seconds: Tensor


def tune(
    model: ctorch.PolyenergeticModel, counts: Tensor, truth: Tensor, psnr: Callable, trials: int
) -> Settings:
    """The settings with the best mean score at their best iteration, by Nelder-Mead."""

    def loss(settings: np.ndarray) -> float:
        iterates = solve(model, counts, Settings(*settings), 2 * truth.shape[-1]).iterates
        return -psnr(iterates, truth).mean((1, 2)).max().item()

    simplex = np.vstack([FIRST_GUESS, FIRST_GUESS + np.diag(FIRST_STEPS)])
    options = {"maxfev": trials, "initial_simplex": simplex}
    found = scipy.optimize.minimize(loss, FIRST_GUESS, method="Nelder-Mead", options=options)
    return Settings(*found.x.tolist())


def best(
    model: ctorch.PolyenergeticModel,
    counts: Tensor,
    truth: Tensor,
    psnr: Callable,
    settings: Settings,
) -> tuple[Tensor, dict]:
    """Each scan's best iterate, and what it cost to come close to that, in the median."""
    runs = solve(model, counts, settings, 4 * truth.shape[-1])
    scores, scans = psnr(runs.iterates, truth).mean(2), torch.arange(len(counts))
    peak, iteration = scores.max(0)
    close = (scores >= peak - CLOSE_ENOUGH_DB).int().argmax(0)
    return runs.iterates[iteration, scans], {
        "projections": runs.projections[close, scans].quantile(0.5),
        "cpu_seconds": runs.cpu_seconds[close, scans].quantile(0.5),
    }


def solve(
    model: ctorch.PolyenergeticModel, counts: Tensor, settings: Settings, iterations: int
) -> Runs:
    runs = [_solve_one(model, scan, settings, iterations) for scan in counts]
    return Runs(*(torch.stack(column, dim=1) for column in zip(*runs, strict=True)))


def _solve_one(
    model: ctorch.PolyenergeticModel, counts: Tensor, settings: Settings, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    counts, A, began = counts.clamp_min(0.5), model.projector, time.process_time()
    weights = (counts / counts.median()) ** settings.power_of_counts
    term = objectives.LeastSquares(model, counts, weights=weights, log=True)
    start = torch.zeros(model.volume_shape)
    start[0] = 0.5
    trail: list[tuple[Tensor, int, float]] = []

    def record(state: ctorch.optim.State) -> None:
        trail.append((state.x.clone(), term.projections, time.process_time() - began))

    ctorch.minimize(
        term + DisplacedTV(A.grid, settings),
        start,
        bounds=(0, 1),
        preconditioner=methods.MaterialMetric(term.curvature(A(start)).flatten(2).mean(2)),
        max_iter=iterations,
        tol=0,
        callback=record,
    )
    trail += trail[-1:] * (iterations + 1 - len(trail))
    iterates, *costs = zip(*trail, strict=True)
    return torch.stack(iterates), *torch.tensor(costs, dtype=torch.float64)
