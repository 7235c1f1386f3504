"""Decomposing the rays first and reconstructing second, and the coupled method."""

import torch

import ctorch
from ctorch import methods, objectives, optim
from spectral_ct.scenes import fifty_spikes, plot_errors, plot_maps, solve, timed

SPARSITY = 40.0
COUPLING = 1e3


def run(out, quick):
    scene = fifty_spikes(32, 45) if quick else fifty_spikes(128, 180)
    iterations = 40 if quick else 300
    A, means = scene.model.projector, scene.at_mean_energies()
    linear = methods.decompose_linearized(scene.counts, means.attenuation, means.response)
    full = methods.decompose(scene.counts, scene.model.attenuation, scene.model.response)
    results, maps, curves = {}, {}, {}

    for name, rays in {"two-step": linear, "two-step, full spectrum": full}.items():
        misfit = objectives.LeastSquares(*methods.second_step(A, rays))
        result, results[name], curves[name] = solve(
            scene, misfit + SPARSITY * objectives.Mass(scene.grid), torch.zeros_like(scene.truth),
            optim.ProximalGradient(step="power", feasible=False),
            bounds=(0, None), max_iter=iterations,
        )  # fmt: skip
        maps[name] = result.x

    others = {
        "coupled": timed(
            methods.coupled_method, A, linear,
            strength=SPARSITY / 2, coupling=COUPLING, max_iter=iterations,
        ),
        "two-step, reconstruct": timed(
            ctorch.reconstruct, *methods.second_step(A, full), noise="gaussian", noise_level=1.0
        ),
    }  # fmt: skip
    for name, (result, seconds) in others.items():
        maps[name] = result.x
        results[name] = {"errors": scene.errors(result.x), "cpu_seconds": seconds}
    plot_maps(scene, maps, out / "chapter6.png")
    plot_errors(curves, out / "chapter6_errors.png")
    return results
