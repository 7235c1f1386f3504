"""The classical methods, on noisy line integrals of the Shepp-Logan head."""

import torch

import ctorch
from ctorch import geometry, methods, monitor, phantoms, physics
from spectral_ct.scenes import timed


def run(out, quick):
    size, views = (32, 45) if quick else (128, 180)
    grid = ctorch.Grid((size, size), 200 / size)
    fine = grid.resampled((2 * size, 2 * size))
    scan = geometry.fan_beam(
        angles_deg=torch.arange(views) * (360 / views),
        detector_shape=(2 * size,),
        pixel_size=240 / size,
        source_to_axis=500.0,
        source_to_detector=1000.0,
    )
    head = phantoms.shepp_logan(fine)
    data = physics.gaussian_noise(
        ctorch.Projector(fine, scan)(head),
        relative=0.01,
        generator=torch.Generator().manual_seed(0),
    )
    A, truth = ctorch.Projector(grid, scan), phantoms.resample(head, fine, grid)
    runs = {
        "FBP": timed(methods.fbp, A, data),
        "ART": timed(methods.art, A, data, sweeps=3, relaxation=0.25, nonnegative=True),
        "block ART": timed(methods.sart, A, data, sweeps=3, relaxation=0.5, nonnegative=True),
    }
    images = {name: image for name, (image, _) in runs.items()}
    monitor.plot_images({"truth": truth} | images, out / "chapter2.png", grid=grid)
    return {
        name: {"error": monitor.relative_error(image, truth), "cpu_seconds": seconds}
        for name, (image, seconds) in runs.items()
    }
