"""Iodine and gadolinium in 200 mm of water, by `reconstruct` with its defaults."""

import ctorch
from ctorch import monitor, physics
from spectral_ct.scenes import INSERT_RADIUS, INSERTS, contrast_agents, timed


def run(out, quick):
    scene = contrast_agents(40, 60) if quick else contrast_agents(128, 180)
    found, seconds = timed(ctorch.reconstruct, scene.model, scene.counts)
    _, *agents = physics.concentration(found.x, scene.materials)
    results = {}
    for center, (iodine, gadolinium) in INSERTS:
        inside = scene.core(center, INSERT_RADIUS)
        means = [image[inside].mean().item() for image in agents]
        results[f"I {iodine}, Gd {gadolinium} mg/mL"] = means
    images = dict(zip(scene.materials[1:], agents, strict=True))
    monitor.plot_images(images, out / "k_edge.png", grid=scene.grid, unit="mg/mL")
    virtual = physics.hounsfield(
        physics.monoenergetic(found.x, scene.materials, [45, 55]), [45, 55]
    )
    images = {"45 keV": virtual[0], "55 keV": virtual[1]}
    monitor.plot_images(images, out / "k_edge_virtual.png", limits=(-200, 1000), unit="HU")
    return results | {"iterations": found.iterations, "reconstruct_cpu_seconds": seconds}
