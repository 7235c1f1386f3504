"""Calibrate the Helsinki scanner on its solid disc, and apply that to four unseen discs."""

from torch.nn.functional import avg_pool2d

import _helsinki
import _study
import ctorch
from ctorch import io, methods, physics

ACRYLIC = physics.material("pmma")


def densities(scan, calibrations, size, iterations):
    """Images in g/cm³, with no spectrum and with each calibration."""
    factor = scan.grid.shape[0] // size
    scan = scan[::factor].binned(factor)
    A = ctorch.Projector(scan.grid.resampled((size, size)), scan.geometry)
    options = {"noise": "gaussian", "strength": 1, "max_iter": iterations}
    # The linear model is given the attenuation at the calibrated signal's mean energy.
    mean_energy = calibrations["calibrated"].spectrum.mean_energy
    linear = ctorch.reconstruct(A, scan.line_integrals(), **options).x
    weights = {"linear model": linear / ACRYLIC.attenuation(mean_energy).item()}
    for name, calibration in calibrations.items():
        model = calibration.model(A, [ACRYLIC])
        weights[name] = ctorch.reconstruct(model, scan.transmission()[None], **options).x[0]
    return A.grid, {name: image * ACRYLIC.density for name, image in weights.items()}


def interior(name, size):
    """The voxels that the published segmentation puts at least 0.6 mm inside the acrylic."""
    mask = _helsinki.segmentation(name).float()[None]
    eroded = (avg_pool2d(mask, 9, stride=1, padding=4) > 0.999).float()
    return avg_pool2d(eroded, mask.shape[-1] // size)[0] == 1


def draw(grid, images, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 3.0), layout="constrained")
    *panels, profile = figure.subplots(1, 3, width_ratios=(1, 1, 1.15))
    titles = {"linear model": "before", "calibrated": "after"}
    for panel, (name, title) in zip(panels, titles.items(), strict=True):
        # One window, relative to each image's own acrylic, so that only the cupping differs.
        level = images["ta"][name][interior("ta", grid.shape[0])].mean().item()
        window = {"vmin": 0.7 * level, "vmax": 1.3 * level}
        panel.imshow(images["ta"][name].numpy(), cmap="gray", origin="lower", **window)
        panel.set_title(f"{title}: {name}", fontsize=10)
        panel.set_axis_off()
    middle = slice(grid.shape[0] // 2 - 4, grid.shape[0] // 2 + 4)
    for name, image in images["solid_disc"].items():
        profile.plot(grid.axes()[1].numpy(), image[middle].mean(dim=0).numpy(), label=name, lw=1.2)
    profile.axhline(ACRYLIC.density, color="k", ls=":", lw=1, label="acrylic")
    profile.set(xlabel="x (mm)", ylabel="g/cm³", ylim=(0, 1.5))
    profile.set_title("across the solid disc", fontsize=10)
    profile.legend(fontsize=7, frameon=False, loc="lower center")
    figure.supxlabel(_helsinki.CREDIT, fontsize=7)
    figure.savefig(path, dpi=100)


def main(argv=None):
    args = _study.parser(__doc__).parse_args(argv)
    size, iterations = (64, 25) if args.quick else (256, 80)
    fit = _helsinki.calibration()
    io.write_calibration(args.out / "calibration.json", fit, overwrite=True)
    results = {"background": fit.background, "air level": fit.air_level, "misfit": fit.misfit}

    images = {}
    for name in ("solid_disc", "ta", "tb", "tc", "td"):
        scan = _helsinki.read(name)
        tube = scan.tube.spectrum()
        signal = physics.Spectrum(tube.energies, physics.integrating_response(tube)[:, 0])
        calibrations = {"nominal spectrum": methods.Calibration(signal), "calibrated": fit}
        grid, images[name] = densities(scan, calibrations, size, iterations)
        acrylic = interior(name, size)
        results[f"density of {name}"] = {k: v[acrylic].mean() for k, v in images[name].items()}
        if name == "solid_disc":
            radius = _helsinki.distance(
                grid, methods.fit_disc(scan.geometry, scan.line_integrals())
            )
            rim, centre = (radius > 30) & (radius < 33), radius < 10
            ratios = {k: v[rim].mean() / v[centre].mean() for k, v in images[name].items()}
            results["rim over centre"] = ratios
    draw(grid, images, args.out / "calibration.png")
    results = _study.save_results(args.out, results)
    print(*(f"{key}: {value}" for key, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
