"""The linearised weighted least squares by FISTA, with three choices of preconditioner."""

import torch

import ctorch
from ctorch import methods, monitor, objectives, optim
from spectral_ct.dense import eigenvalues
from spectral_ct.scenes import fifty_spikes
from spectral_ct.traces import MEASURES, GradientTrace, MaterialTrace, plot_runs

# With differences per mm. The thesis gives no values.
SMOOTHNESS, SPARSITY = 1.5, 40.0


def linearised(scene):
    """The data term (5.18), and the preconditioners."""
    model = scene.at_mean_energies()
    C, S = model.attenuation, model.response
    rays = methods.decompose_linearized(scene.counts, C, S)
    metrics = {
        "none": methods.MaterialMetric(torch.eye(2)),
        "Barber": methods.MaterialMetric(C.T @ C),
        "rank one": methods.rank_one_metric(scene.counts, C, S),
    }
    return objectives.LeastSquares(*methods.second_step(model.projector, rays)), metrics


def fista(objective, trace, iterations, preconditioner=None):
    """Algorithm 4, from zero."""
    method = optim.ProximalGradient(step="power", restart=False, feasible=False)
    ctorch.minimize(
        objective, torch.zeros_like(trace.truth), method,
        bounds=(0, None), preconditioner=preconditioner, max_iter=iterations, callback=trace,
    )  # fmt: skip
    return trace


def condition_numbers(views):
    """Of the dense Hessian for 16 × 16 voxels: Table 5.1."""
    scene = fifty_spikes(16, views)
    misfit, metrics = linearised(scene)
    A = scene.model.projector
    values = eigenvalues(A, misfit.curvature(A(scene.truth.double())), metrics)
    return {name: (found[-1] / found[0]).item() for name, found in values.items()}


def run(out, quick):
    scene, iterations = (fifty_spikes(32, 45), 40) if quick else (fifty_spikes(128, 180), 300)
    misfit, metrics = linearised(scene)
    objective = (
        misfit
        + SMOOTHNESS * objectives.Tikhonov(scene.grid, order=1, weights=(1, 0))
        + SPARSITY * objectives.Mass(scene.grid, weights=(0, 1))
    )
    logs = out / "runs" / "chapter5"
    traces = {name: MaterialTrace(scene, logs / name) for name in ("none", "Barber")}
    traces["rank one"] = proposed = GradientTrace(scene, logs / "rank one", measures=MEASURES)
    for name, trace in traces.items():
        fista(objective, trace, iterations, metrics[name])
    plot_runs(scene, traces, out / "chapter5")

    quality = {name.upper(): proposed.curves[name] for name in ("mse", "psnr", "ssim")}
    pmma = {name: trace.curves["relative"]["PMMA"] for name, trace in traces.items()}
    pictures = {  # Figures 5.4 to 5.8
        "mse": (quality["MSE"], "MSE", "log"),
        "psnr": (quality["PSNR"], "PSNR in dB", "linear"),
        "ssim": (quality["SSIM"], "SSIM", "linear"),
        "gradient": ({"rank one": proposed.gradient_norms}, "norm of the gradient", "log"),
        "preconditioners": (pmma, "relative error of PMMA", "log"),
    }
    for name, (curves, label, scale) in pictures.items():
        monitor.plot_curves(curves, out / f"chapter5_{name}.png", ylabel=label, yscale=scale)
    results = {name: trace.report() | {"PMMA": pmma[name]} for name, trace in traces.items()}
    results["rank one"] |= quality | {"gradient_norms": proposed.gradient_norms}
    return results | {"condition numbers": condition_numbers(45 if quick else 180)}
