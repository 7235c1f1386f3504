"""Poisson likelihood with TV on the simplex, by the interior-point method from a random start.

To one bin, fat looks like air with 2.6 % of calcium, and strong TV prefers the latter. So beside
the printed settings there are runs that also take calcium to be sparse.
"""

from dataclasses import replace

import torch

import ctorch
from ctorch import methods, monitor, objectives, optim, physics
from spectral_ct.scenes import breast_tissues
from spectral_ct.traces import MaterialTrace, plot_runs, random_start

# The weights of TV on plain differences, of which the thesis takes the best.
PRINTED_STRENGTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
# Ours, at 128²: the weights of TV and of calcium's 1-norm.
STRONG_TV, SPARSITY = 96.0, 1e4
SMOOTHING = 0.008
NEWTON_STEPS = 30


def interior_point(scene, log_dir, max_cg, strength, sparsity=0.0):
    unit_voxels = ctorch.Grid(scene.grid.shape)
    objective = (
        objectives.Poisson(scene.model, scene.counts)
        + strength * objectives.TotalVariation(unit_voxels, smoothing=SMOOTHING)
        + sparsity * objectives.Mass(scene.grid, weights=(0, 0, 1))
    )
    method = optim.InteriorPoint(hessian=methods.modified_hessian, max_cg=max_cg)
    trace = MaterialTrace(scene, log_dir)
    ctorch.minimize(
        objective, random_start(scene), method,
        constraint=objectives.Simplex(scene.grid), max_iter=NEWTON_STEPS, callback=trace,
    )  # fmt: skip
    return trace


def other_causes(scene, logs, max_cg, strength):
    """The printed settings with more CG iterations, and with data that the model fits exactly."""
    generator = torch.Generator().manual_seed(0)
    counts = physics.poisson_noise(scene.model(scene.truth), generator=generator)
    runs = {
        "180°, more CG": (scene, 5 * max_cg),
        "180°, the model's own data": (replace(scene, counts=counts), max_cg),
    }
    return {
        name: interior_point(data, logs / name, limit, strength).report()
        for name, (data, limit) in runs.items()
    }


def run(out, quick):
    size, views, max_cg = (24, (30, 15), 5) if quick else (128, (180, 91), 20)
    wide, narrow = breast_tissues(size, views[0], 180), breast_tissues(size, views[1], 91)
    logs, strong = out / "runs" / "chapter3", STRONG_TV * size / 128
    printed = {
        strength: interior_point(wide, logs / f"180°, TV {strength:g}", max_cg, strength)
        for strength in PRINTED_STRENGTHS[: 1 if quick else None]
    }
    best = min(printed, key=lambda strength: printed[strength].errors[-1])
    others = {
        "90°, as printed": (narrow, best, 0.0),
        "180°, strong TV": (wide, strong, 0.0),
        "180°, strong TV and L1": (wide, strong, SPARSITY),
        "90°, strong TV and L1": (narrow, strong, SPARSITY),
    }
    traces = {"180°, as printed": printed[best]} | {
        name: interior_point(scene, logs / name, max_cg, *strengths)
        for name, (scene, *strengths) in others.items()
    }
    plot_runs(wide, traces, out / "chapter3")

    values = {name: [r.value for r in trace.result.history] for name, trace in traces.items()}
    # Figure 3.6
    monitor.plot_curves(values, out / "chapter3_objective.png", ylabel="objective", yscale="log")
    results = {
        name: trace.report()
        | {
            "cg_iterations": sum(trace.result.state.memory.cg_iterations),
            "infeasibility": (trace.result.x.sum(dim=0) - 1).abs().max().item(),
            "objective": values[name],
        }
        for name, trace in traces.items()
    }
    tried = {f"{strength:g}": trace.report()["errors"] for strength, trace in printed.items()}
    results |= {"printed strengths": tried, "best printed strength": best}
    return results if quick else results | other_causes(wide, logs, max_cg, best)
