"""Least squares on the counts by projected Gauss-Newton; and `reconstruct` on the same data."""

from functools import partial
from statistics import median

import torch

import ctorch
from _trace import Trace
from ctorch import methods, monitor, objectives, optim
from spectral_ct.dense import eigenvalues
from spectral_ct.scenes import three_dots
from spectral_ct.traces import GradientTrace, by_default, plot_runs, random_start

# Relative to the Hessian's norm, with differences per mm. The thesis gives no values.
SMOOTHNESS, SPARSITY = 1e-5, 1e-5
# Nor does it give the tolerance on gᵀr in Algorithm 2.
TOLERANCES = (1e-10, 1e-12, 1e-14)
# Table 4.2: the limit on CG, the Newton steps, and the error that they reach without a
# preconditioner.
MAX_CG, NEWTON_STEPS, PUBLISHED_ERROR = 5000, 5, 0.23


class ScaledProblem:
    """(4.11) with its penalties, scaled as in (4.36), from a random start in float64."""

    def __init__(self, scene, model, seed=0):
        self.start = random_start(scene, seed).double()
        self.misfit = objectives.LeastSquares(model, scene.counts.double())
        A = model.projector
        self.curvature = self.misfit.curvature(A(self.start))
        # Schur's bound ‖H·1‖∞, for the Hessian AᵀFA of the data term.
        self.norm = A.adjoint((self.curvature * A(torch.ones_like(self.start))).sum(1)).max().item()
        self.objective = (
            self.misfit / self.norm
            + SMOOTHNESS * objectives.Tikhonov(scene.grid, order=1, weights=(1, 0))
            + SPARSITY * objectives.Mass(scene.grid, weights=(0, 1))
        )
        self.with_m1 = partial(methods.kronecker_metric, model, scale_voxels=True)
        self.preconditioners = {
            "none": None,
            "M₁ = I": partial(methods.kronecker_metric, model),
            "diagonal M₁": self.with_m1,
            "diagonal M₁, rescaled": self.rescaled,
        }

    def rescaled(self, weights):
        """The preconditioner of the scaled objective. CG's iterates are the same, but not gᵀr."""
        metric = self.with_m1(weights)
        return methods.MaterialMetric(metric.hessian / self.norm, metric.scale)

    def solve(self, preconditioner, steps, trace, **inner):
        method = optim.ProjectedNewton(
            hessian=methods.gauss_newton_hessian,
            preconditioner=self.preconditioners[preconditioner],
            **inner,
        )
        ctorch.minimize(
            self.objective, self.start, method, bounds=(0, None), max_iter=steps, callback=trace
        )
        return trace

    def first_product(self, preconditioner):
        """gᵀMg at the start: the size of what Algorithm 2 compares with its tolerance."""
        x = self.start.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(self.objective(x), x)
        build = self.preconditioners[preconditioner]
        return (gradient * (build(self.start).multiply(gradient) if build else gradient)).sum()


def absolute_rule(tolerance, max_cg=MAX_CG):
    return {"cg_tol": 0, "cg_atol": tolerance, "max_cg": max_cg}


def cg_iterations(trace):
    return trace.result.state.memory.cg_iterations


def condition_numbers(views, out):
    """Of the Gauss-Newton matrix at the start, for 16 × 16 voxels; Figure 4.1 is its spectrum."""
    scene = three_dots(16, views)
    study = ScaledProblem(scene, scene.at_mean_energies())
    metrics = {"none": methods.MaterialMetric(torch.eye(2))} | {
        name: study.preconditioners[name](study.start) for name in ("M₁ = I", "diagonal M₁")
    }
    values = eigenvalues(scene.model.projector, study.curvature, metrics)
    monitor.plot_curves(
        {name: found.flip(0) / found[-1] for name, found in values.items()},
        out / "chapter4_eigenvalues.png",
        xlabel="index", ylabel="eigenvalue over the largest", yscale="log",
    )  # fmt: skip
    return {name: (found[-1] / found[0]).item() for name, found in values.items()}


def by_the_absolute_rule(scene, logs, tolerances, max_cg):
    """Table 4.2, with one tolerance on gᵀr for all."""
    study, rows = ScaledProblem(scene, scene.at_mean_energies()), {}
    for name in ("none", "diagonal M₁", "diagonal M₁, rescaled"):
        rows[name] = {"first_product": study.first_product(name).item()}
        for tolerance in tolerances:
            trace = Trace(scene.truth, log_dir=logs / f"{name}, {tolerance:g}")
            study.solve(name, NEWTON_STEPS, trace, **absolute_rule(tolerance, max_cg))
            rows[name][f"{tolerance:g}"] = {
                "cg_iterations": cg_iterations(trace),
                "errors": trace.errors[1:],
                "cpu_seconds": trace.seconds[-1],
            }
    return rows


def at_equal_error(scene, error, starts):
    """The CG iterations of five Newton steps, at the lowest limit on each that gives `error`."""

    def fewest(study, name):
        for limit in range(1, 41):
            trace = study.solve(name, NEWTON_STEPS, Trace(scene.truth), cg_tol=1e-12, max_cg=limit)
            if trace.errors[-1] <= error:
                return sum(cg_iterations(trace))
        return float("inf")

    studies = [ScaledProblem(scene, scene.at_mean_energies(), seed) for seed in range(starts)]
    counts = {
        name: [fewest(study, name) for study in studies]
        for name in ("none", "M₁ = I", "diagonal M₁")
    }
    return {name: {"median": median(each), "each": each} for name, each in counts.items()}


def run(out, quick):
    scene, steps = (three_dots(32, 45), 8) if quick else (three_dots(128, 180), 15)
    logs, means = out / "runs" / "chapter4", scene.at_mean_energies()
    runs = {
        f"Algorithm 2, {tolerance:g}": (means, absolute_rule(tolerance))
        for tolerance in TOLERANCES[1 : 2 if quick else None]
    } | {"relative rule": (means, {"max_cg": 25}), "full spectrum": (scene.model, {"max_cg": 25})}
    traces = {
        name: ScaledProblem(scene, model).solve(
            "diagonal M₁", steps, GradientTrace(scene, logs / name), **inner
        )
        for name, (model, inner) in runs.items()
    }
    norms = {
        name: {
            "whole": trace.gradient_norms,
            "projected": [record.gradient_norm for record in trace.result.history],
        }
        for name, trace in traces.items()
    }
    results = {
        name: trace.report()
        | {"cg_iterations": sum(cg_iterations(trace)), "gradient_norms": norms[name]}
        for name, trace in traces.items()
    }
    weights, results["reconstruct"] = by_default(
        scene, scene.model, scene.counts, logs / "reconstruct"
    )
    plot_runs(scene, traces, out / "chapter4", {"reconstruct": weights})
    monitor.plot_curves(
        norms, out / "chapter4_gradient.png", ylabel="norm of the gradient", yscale="log"
    )  # Figure 4.7

    if quick:
        small, tolerances, max_cg, error, starts = scene, TOLERANCES[:1], 50, 0.4, 1
    else:
        small, tolerances, max_cg = three_dots(64, 96), TOLERANCES[:2], MAX_CG
        error, starts = PUBLISHED_ERROR, 5
    return results | {
        "condition numbers": condition_numbers(45 if quick else 180, out),
        "absolute rule": by_the_absolute_rule(small, logs / "table", tolerances, max_cg),
        "equal error": at_equal_error(small, error, starts),
    }
