"""The baseline of train_unrolled.py: TV with every choice made by looking at the truth.

It minimises weighted least squares on the log data plus TV over weights in [0, 1], by L-BFGS with
the preconditioner across materials. A ray's weight is a power of its counts: 1 gives the Poisson
likelihood to second order, and less heeds the discretisation error at bright edges less. That
power, the two strengths, the smoothing and the iterations are tuned on phantoms that are scored.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import ctorch
from ctorch import methods, objectives

# The logarithms of the two strengths and of the smoothing, then the power.
FIRST_GUESS = np.array([-4.4, -3.5, -6.0, 0.1])
FIRST_STEPS = np.diag([0.5, 0.5, 1.0, 0.2])
CLOSE_ENOUGH_DB = 0.1


def best(
    model: ctorch.PolyenergeticModel, counts: Tensor, truth: Tensor, psnr: Callable, *, quick: bool
) -> tuple[Tensor, dict]:
    """The best reconstructions of a batch of scans, and what it took to make them."""
    tuned_on, trials, iterations = (1, 5, 10) if quick else (4, 40, 80)

    def solve_all(settings: np.ndarray, count: int, iterations: int) -> tuple[Tensor, ...]:
        runs = [_solve(model, scan, settings, iterations) for scan in counts[:count]]
        iterates, projections = (torch.stack(column, dim=1) for column in zip(*runs, strict=True))
        return iterates, projections, psnr(iterates, truth[:count])

    def loss(settings: np.ndarray) -> float:
        scores = solve_all(settings, tuned_on, iterations)[2]
        return -scores.mean((1, 2)).max().item()

    simplex = np.vstack([FIRST_GUESS, FIRST_GUESS + FIRST_STEPS])
    options = {"maxfev": trials, "initial_simplex": simplex}
    settings = scipy.optimize.minimize(loss, FIRST_GUESS, method="Nelder-Mead", options=options).x
    iterates, projections, scores = solve_all(settings, len(counts), 2 * iterations)
    curve, projections = scores.mean((1, 2)), projections.mean(1)
    peak = curve.argmax()
    return iterates[peak], {
        "psnr": curve[peak],
        "psnr_by_material": scores[peak].mean(0),
        "strengths": np.exp(settings[:2]),
        "smoothing": np.exp(settings[2]),
        "power_of_counts": settings[3],
        "projections": projections[peak],
        "projections_to_come_close": projections[curve >= curve[peak] - CLOSE_ENOUGH_DB][0],
        "psnr_by_projections": torch.stack([projections, curve], dim=1)[::5],
    }


def _solve(
    model: ctorch.PolyenergeticModel, counts: Tensor, settings: np.ndarray, iterations: int
) -> tuple[Tensor, Tensor]:
    """Every iterate of one reconstruction, and the projections spent up to each."""
    counts, A = counts.clamp_min(0.5), model.projector
    weights = (counts / counts.median()) ** settings[3]
    term = objectives.LeastSquares(model, counts, weights=weights, log=True)
    *strengths, smoothing = np.exp(settings[:3]).tolist()
    penalty = objectives.TotalVariation(A.grid, weights=strengths, smoothing=smoothing)
    start = torch.zeros(model.volume_shape)
    start[0] = 0.5
    metric = methods.MaterialMetric(term.curvature(A(start)).flatten(2).mean(2))
    trail: list[tuple[Tensor, int]] = []
    ctorch.minimize(
        term + penalty,
        start,
        bounds=(0, 1),
        preconditioner=metric,
        max_iter=iterations,
        tol=0,
        callback=lambda state: trail.append((state.x.clone(), term.projections)),
    )
    trail += trail[-1:] * (iterations + 1 - len(trail))
    iterates, projections = zip(*trail, strict=True)
    return torch.stack(iterates), torch.tensor(projections, dtype=torch.float64)
