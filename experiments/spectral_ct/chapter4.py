"""Least squares on the counts by projected Gauss-Newton; and `reconstruct` on the same data."""

from functools import partial

import torch

import ctorch
from ctorch import methods, objectives, optim
from spectral_ct.scenes import plot_errors, plot_maps, solve, three_dots, timed

# Relative to the Hessian's norm.
SMOOTHNESS, SPARSITY = 1e-5, 1e-5


def gauss_newton(scene, model, steps, *, preconditioned=True, **inner):
    start = torch.rand(scene.truth.shape, generator=torch.Generator().manual_seed(0))
    misfit = objectives.LeastSquares(model, scene.counts)
    # Schur's bound ‖H·1‖∞, for the Hessian AᵀFA of the data term.
    A = model.projector
    size = A.adjoint((misfit.curvature(A(start)) * A(torch.ones_like(start))).sum(dim=1)).max()
    objective = (
        misfit / size.item()
        + SMOOTHNESS * objectives.Tikhonov(scene.grid, order=1, weights=(1, 0))
        + SPARSITY * objectives.Mass(scene.grid, weights=(0, 1))
    )
    method = optim.ProjectedNewton(
        hessian=methods.gauss_newton_hessian,
        preconditioner=partial(methods.kronecker_metric, model) if preconditioned else None,
        **inner,
    )
    found, report, curves = solve(scene, objective, start, method, bounds=(0, None), max_iter=steps)
    return found.x, report | {"cg_iterations": sum(found.state.memory.cg_iterations)}, curves


def cg_comparison(scene, max_cg):
    """Table 4.2: five Newton steps, solved closely, and with the ten iterations that it shows."""
    model, results = scene.at_mean_energies(), {}
    for solved, most in {"to 1e-4": max_cg, "10 a step": 10}.items():
        for name, preconditioned in {"Kronecker": True, "plain": False}.items():
            _, results[f"{name} CG, {solved}"], _ = gauss_newton(
                scene, model, 5, preconditioned=preconditioned, cg_tol=1e-4, max_cg=most
            )
    return results


def run(out, quick):
    scene, steps = (three_dots(32, 45), 6) if quick else (three_dots(128, 180), 15)
    results, maps, curves = {}, {}, {}
    models = {"mean energies": scene.at_mean_energies(), "full spectrum": scene.model}
    for name, model in models.items():
        maps[name], results[name], curves[name] = gauss_newton(scene, model, steps, max_cg=25)

    found, seconds = timed(ctorch.reconstruct, scene.model, scene.counts)
    maps["reconstruct"] = found.x
    results["reconstruct"] = {
        "errors": scene.errors(found.x),
        "iterations": found.iterations,
        "cpu_seconds": seconds,
    }
    plot_maps(scene, maps, out / "chapter4.png")
    plot_errors(curves, out / "chapter4_errors.png")
    small, max_cg = (three_dots(12, 18), 15) if quick else (three_dots(64, 96), 5000)
    return results | cg_comparison(small, max_cg)
