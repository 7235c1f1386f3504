"""Why the model matters: of the beam, and of the noise.

A uniform disc is reconstructed with the linear and with the polyenergetic model, and its cupping
measured. Then phantom P1 is reconstructed by least squares and by the L1 data term, with 1 % of the
pixels dead or saturated. All data come from a grid twice as fine as the one reconstructed.
"""

from pathlib import Path

import torch
from torch import Tensor

import _study
import ctorch
from _tomosynthesis import Scan, box, noisy, response, tissues
from ctorch import geometry, minimize, monitor, objectives, phantoms

RADIUS = 30.0
NOISE = 1e-3


def cupping(size: int, out: Path) -> dict:
    """A fan-beam scan over the full circle, so that no missing angle adds to the cupping."""
    grid = ctorch.Grid((size, size), 72 / size)
    fine = grid.resampled((2 * size, 2 * size))
    scan = geometry.fan_beam(
        angles_deg=torch.arange(2 * size) * 180 / size,
        detector_shape=(3 * size // 2,),
        pixel_size=100 / size,
        source_to_axis=320.0,
        source_to_detector=640.0,
    )
    tissue = tissues().mean(dim=1, keepdim=True)
    disc = [(phantoms.Ellipsoid((0, 0), RADIUS), 1.0)]
    true_model = ctorch.PolyenergeticModel(ctorch.Projector(fine, scan), tissue, response())
    data = noisy(true_model(phantoms.draw(fine, disc)[None]), NOISE / 10)

    A = ctorch.Projector(grid, scan)
    # Dividing by the open beam's mean attenuation puts the linear image in the same units.
    line_integrals = -data.log() / float(tissue[:, 0] @ response()[:, 0])
    model = ctorch.PolyenergeticModel(A, tissue, response())
    terms = {
        "linear": objectives.LeastSquares(A, line_integrals),
        "polyenergetic": objectives.LeastSquares(model, data, log=True),
    }
    start = torch.zeros(1, *grid.shape)
    images = {name: minimize(term, start, max_iter=30).x[0] for name, term in terms.items()}
    shown = {"truth": phantoms.draw(grid, disc)} | images
    monitor.plot_images(shown, out / "cupping.png", grid=grid, limits=(0.7, 1.1))
    monitor.plot_profiles(shown, out / "cupping_profile.png", grid=grid, unit="relative density")

    y, x = grid.axes()
    distance = torch.hypot(y[:, None], x) / RADIUS
    results = {}
    for name, image in images.items():
        centre, rim = image[distance < 0.2].mean(), image[(distance - 0.85).abs() < 0.05].mean()
        results[name] = {"centre": centre, "rim": rim, "cupping": 1 - centre / rim}
    return results


def corrupted(data: Tensor, share: float) -> Tensor:
    """Half of the chosen pixels read nothing, and half the open beam."""
    chosen = torch.randperm(data.numel(), generator=torch.Generator().manual_seed(1))
    chosen = chosen[: round(share * data.numel())]
    broken = data.flatten().clone()
    broken[chosen] = (torch.arange(len(chosen)) % 2).to(data)
    return broken.view_as(data)


def outliers(size: int, strengths: list[float], max_iter: int, out: Path) -> dict:
    """Each term at the best of the TV strengths, with the weights held between 0 and 1."""
    grid = box((7, size, size), (35.0, 62.0, 62.0))
    fine = grid.resampled((14, 2 * size, 2 * size))
    scan = Scan.of(phantoms.four_spheres(grid), grid, views=15)
    finer = ctorch.Projector(fine, scan.model.projector.geometry)
    expected = ctorch.PolyenergeticModel(finer, tissues(), response())(phantoms.four_spheres(fine))
    clean = noisy(expected, NOISE)
    deviation = NOISE * float(clean.square().mean().sqrt())
    variation = objectives.TotalVariation(grid, smoothing=1e-3)

    results: dict = {}
    images: dict = {}
    for case, data in (("clean", clean), ("corrupted", corrupted(clean, 0.01))):
        # Scaled so that both are r² / 2σ² for small residuals r.
        terms = {
            "least squares": objectives.LeastSquares(scan.model, data) / deviation**2,
            "L1": objectives.LeastAbsolute(scan.model, data, smoothing=deviation) / deviation,
        }
        results[case], images[case] = {}, {"truth": scan.truth[0]}
        for name, term in terms.items():
            traces = {strength: scan.trace() for strength in strengths}
            for strength, trace in traces.items():
                objective = term + strength * variation
                minimize(objective, scan.start, bounds=(0, 1), max_iter=max_iter, callback=trace)
            strength, trace = min(traces.items(), key=lambda item: item[1].errors[-1])
            results[case][name] = {"error": trace.errors[-1], "strength": strength}
            images[case][name] = trace.result.x[0]
    monitor.plot_images(images, out / "outliers.png", grid=grid, limits=(0.2, 0.8))
    return {"start_error": trace.errors[0], **results}


def main(argv: list[str] | None = None) -> dict:
    args = _study.parser(__doc__).parse_args(argv)
    strengths = [1e2, 1e6] if args.quick else [1e1, 3e1, 1e2, 3e2, 1e3, 1e4, 1e5, 1e6]
    size, max_iter = (21, 40) if args.quick else (63, 150)
    results = {
        "cupping": cupping(48 if args.quick else 192, args.out),
        "outliers": outliers(size, strengths, max_iter, args.out),
    }
    return _study.save_results(args.out, results)


if __name__ == "__main__":
    main()
