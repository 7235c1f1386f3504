"""The linearised weighted least squares by FISTA, with three choices of preconditioner."""

import torch

from ctorch import methods, monitor, objectives, optim
from spectral_ct.scenes import fifty_spikes, plot_errors, plot_maps, solve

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


def condition_numbers(views):
    """Of the dense Hessian for 16 × 16 voxels: Table 5.1."""
    scene = fifty_spikes(16, views)
    misfit, metrics = linearised(scene)
    A = scene.model.projector
    rays = A(torch.eye(256, dtype=torch.float64).reshape(256, 16, 16)).flatten(1)
    blocks = misfit.curvature(A(scene.truth.double())).flatten(2)
    hessian = (rays * blocks[:, :, None]) @ rays.T
    numbers = {}
    for name, metric in metrics.items():
        M = torch.linalg.cholesky(metric.hessian).inverse()
        values = torch.linalg.eigvalsh(
            torch.einsum("ai,bj,ijuv->aubv", M, M, hessian).reshape(512, 512)
        )
        numbers[name] = (values[-1] / values[0]).item()
    return numbers


def run(out, quick):
    scene = fifty_spikes(32, 45) if quick else fifty_spikes(128, 180)
    misfit, metrics = linearised(scene)
    objective = (
        misfit
        + SMOOTHNESS * objectives.Tikhonov(scene.grid, order=1, weights=(1, 0))
        + SPARSITY * objectives.Mass(scene.grid, weights=(0, 1))
    )
    results, maps, curves = {"condition numbers": condition_numbers(45 if quick else 180)}, {}, {}
    for name, metric in metrics.items():
        method = optim.ProximalGradient(step="power", restart=False, feasible=False)
        result, report, curves[name] = solve(
            scene, objective, torch.zeros_like(scene.truth), method,
            bounds=(0, None), preconditioner=metric, max_iter=40 if quick else 300,
        )  # fmt: skip
        maps[name] = result.x
        results[name] = report | {
            score.__name__: [score(*pair) for pair in zip(result.x, scene.truth, strict=True)]
            for score in (monitor.psnr, monitor.ssim)
        }
        results[name]["PMMA error by 20 iterations"] = curves[name]["PMMA"][20:101:20]
    plot_maps(scene, maps, out / "chapter5.png")
    plot_errors(curves, out / "chapter5_errors.png")
    return results
