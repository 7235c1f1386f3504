"""Poisson likelihood with TV on the simplex, by the interior-point method from a random start.

To one bin, fat looks like air with 2.6 % of calcium, and TV prefers the latter. So beside the
objective as printed there is one that also takes calcium to be sparse.
"""

import torch

from ctorch import methods, objectives, optim
from spectral_ct.scenes import breast_tissues, plot_errors, plot_maps, solve

SMOOTHNESS, SPARSITY = 15.0, 1e4
RUNS = {"180°, as printed": (180, 0.0), "180°": (180, SPARSITY), "90°": (90, SPARSITY)}


def run(out, quick):
    size = 24 if quick else 128
    results, maps, curves = {}, {}, {}
    for name, (arc, sparsity) in RUNS.items():
        scene = breast_tissues(size, arc // 6 if quick else arc, arc)
        objective = (
            objectives.Poisson(scene.model, scene.counts)
            + SMOOTHNESS * objectives.TotalVariation(scene.grid, smoothing=0.05)
            + sparsity * objectives.Mass(scene.grid, weights=(0, 0, 1))
        )
        start = torch.rand(scene.truth.shape, generator=torch.Generator().manual_seed(0))
        method = optim.InteriorPoint(hessian=methods.modified_hessian, max_cg=5 if quick else 20)
        simplex = objectives.Simplex(scene.grid)
        result, report, curves[name] = solve(
            scene, objective, start, method, constraint=simplex, max_iter=30
        )
        maps[name] = result.x
        results[name] = report | {
            "cg_iterations": sum(result.state.memory.cg_iterations),
            "infeasibility": (result.x.sum(dim=0) - 1).abs().max().item(),
        }
    plot_maps(scene, maps, out / "chapter3.png")
    plot_errors(curves, out / "chapter3_errors.png")
    return results
