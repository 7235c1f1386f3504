"""Learn the strength of TV by differentiating through converged reconstructions.

A sparse-view scan of a few phantoms is reconstructed, and the strength follows the gradient of the
error. A search over a grid of strengths checks where it ends.
"""

import math

import torch
from torch import Tensor
from torch.utils.data import default_collate

import _study
import ctorch
from ctorch import geometry, learn, monitor, objectives

FIRST_STRENGTH = 0.1
NOISE = 0.3  # of line integrals that reach about the grid's width


def main(argv: list[str] | None = None) -> dict:
    args = _study.parser(__doc__).parse_args(argv)
    pixels, phantoms, updates, strengths = (12, 1, 8, 5) if args.quick else (48, 4, 14, 17)
    grid = ctorch.Grid((pixels, pixels))
    angles = torch.arange(pixels // 2) * 360 / pixels
    scan = geometry.parallel_beam(
        angles_deg=angles, detector_shape=(3 * pixels // 2,), pixel_size=1.0
    )
    scans = learn.SimulatedScans(
        ctorch.Projector(grid.resampled((2 * pixels, 2 * pixels)), scan),
        phantoms,
        noise=lambda expected: ctorch.physics.gaussian_noise(expected, std=NOISE),
        truth_grid=grid,
    )
    data, truth = (values.double() for values in default_collate(list(scans)))
    misfit = objectives.LeastSquares(ctorch.Projector(grid, scan), data)
    penalty = objectives.TotalVariation(grid, smoothing=0.02)
    x = torch.zeros_like(truth)

    def psnr(log_strength: Tensor) -> Tensor:
        nonlocal x  # each solve starts from the last
        objective = misfit + log_strength.exp() * penalty
        x = learn.argmin(
            objective, x, constraint=objectives.Nonnegative(), tol=1e-4, adjoint_tol=1e-3
        )
        return -10 * (x - truth).square().mean().log10()

    log_strength = torch.tensor(math.log(FIRST_STRENGTH), requires_grad=True)
    # Rprop follows the gradient's sign, and halves its step whenever that turns.
    optimizer = torch.optim.Rprop([log_strength], lr=1.0, etas=(0.5, 1.01), maximize=True)
    path = []
    for _ in range(updates):
        optimizer.zero_grad()
        score = psnr(log_strength)
        path.append((log_strength.exp().item(), score.item()))
        score.backward()
        optimizer.step()

    with torch.no_grad():
        tried = torch.logspace(-1, 1, strengths)
        searched = [(strength.item(), psnr(strength.log()).item()) for strength in tried]
    curves = {"grid search": searched, "gradient steps": path}
    monitor.plot_curves(
        {label: tuple(zip(*points, strict=True)) for label, points in curves.items()},
        args.out / "strength.png",
        xlabel="strength",
        ylabel="PSNR (dB)",
        xscale="log",
    )
    found = {
        "start": path[0],
        "learned": path[-1],
        "best_on_grid": max(searched, key=lambda p: p[1]),
    }
    results = {
        name: {"strength": strength, "psnr": score} for name, (strength, score) in found.items()
    }
    return _study.save_results(args.out, results)


if __name__ == "__main__":
    print(main())
