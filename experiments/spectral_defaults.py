"""The defaults of `reconstruct` for spectral CT, on random scans that did not serve to choose them.

Each seed draws the object, the tube, the dose and the detector's blur. The defaults are set against
the best of several strengths, picked by the truth, and against decomposing each ray and
backprojecting.
"""

from typing import NamedTuple

import numpy as np
import torch

import _study
import ctorch
from _study import spread
from ctorch import geometry, methods, monitor, phantoms, physics
from ctorch.phantoms import Ellipsoid
from spectral_ct.scenes import Scene, simulate

SIZE, SEEDS = 128, range(12)
STRENGTHS = (0.125, 0.25, 0.5, 2, 4)  # beside the default, which is 1
AGENTS = ("iodine", "gadolinium")
DIAMETERS_MM = (30, 15, 8)
PLASTICS_AND_TISSUES = [("water", "bone"), ("PMMA", "PVC"), ("PMMA", "aluminium")]


class Insert(NamedTuple):
    center: tuple[float, float]
    diameter: float
    agent: str
    mg_per_ml: float


def random_scan(rng, field_mm, materials, draw, edges_kev) -> Scene:
    """A fan-beam scan at 100 to 140 kV, with 3e4 to 3e5 photons a ray."""
    views = 3 * SIZE // 2
    scan = geometry.fan_beam(
        angles_deg=torch.arange(views) * (360 / views),
        detector_shape=(3 * SIZE // 2,),
        pixel_size=1.4 * field_mm / SIZE,
        source_to_axis=2.5 * field_mm,
        source_to_detector=4.5 * field_mm,
    )
    tube = physics.Spectrum.tube(int(rng.choice([100, 120, 140])), filters={"Al": 2.5}, step=1.0)
    blur = {"resolution": rng.uniform(4, 10), "tail": rng.uniform(0.1, 0.3)}
    return simulate(
        ctorch.Grid((SIZE, SIZE), field_mm / SIZE),
        scan,
        materials,
        draw,
        tube.scaled(10 ** rng.uniform(4.5, 5.5)),
        lambda spectrum: physics.counting_response(spectrum, edges_kev, **blur),
    )


def contrast_agents(seed) -> tuple[Scene, list[Insert]]:
    """An ellipse of water 140 to 250 mm across, with each agent at each diameter: 2 to 15 mg/mL."""
    rng = np.random.default_rng([0, seed])
    materials, radii = ("water", *AGENTS), rng.uniform(70, 125, 2)
    densities = dict(zip(materials, physics.concentration(torch.ones(3), materials), strict=True))
    kinds = [(diameter, agent) for diameter in DIAMETERS_MM for agent in AGENTS]
    turns = (rng.permutation(len(kinds)) + rng.uniform()) * 2 * np.pi / len(kinds)
    inserts, parts = [], [(Ellipsoid((0, 0), radii.tolist()), (1, 0, 0))]
    for (diameter, agent), turn in zip(kinds, turns, strict=True):
        center = tuple((rng.uniform(0.5, 0.75) * radii * [np.sin(turn), np.cos(turn)]).tolist())
        inserts.append(Insert(center, diameter, agent, rng.uniform(2, 15)))
        weights = [(name == agent) * inserts[-1].mg_per_ml / densities[name] for name in AGENTS]
        parts.append((Ellipsoid(center, diameter / 2), (1, *weights)))
    scene = random_scan(
        rng,
        2.2 * radii.max(),
        materials,
        lambda grid: phantoms.draw(grid, parts),
        (20, 33, 50, 62, 80, 141),
    )
    return scene, inserts


def two_materials(seed) -> Scene:
    """Random ellipsoids in a field of 30 to 150 mm, with two to four bins."""
    rng = np.random.default_rng([1, seed])

    def draw(grid):
        generator = torch.Generator().manual_seed(seed)
        return phantoms.random_ellipsoids(grid, materials=2, generator=generator)

    edges = [(20, 60, 141), (20, 50, 70, 141), (20, 40, 55, 75, 141)][rng.integers(3)]
    materials = PLASTICS_AND_TISSUES[seed % len(PLASTICS_AND_TISSUES)]
    return random_scan(rng, rng.uniform(30, 150), materials, draw, edges)


def readings(scene, inserts, weights) -> list[dict]:
    """Each insert's mean over the central two thirds of its diameter, against the truth."""
    images = scene.images(physics.concentration(weights, scene.materials))
    rows = []
    for insert in inserts:
        inside = scene.core(insert.center, insert.diameter / 2)
        means = {agent: images[agent][inside].mean().item() for agent in AGENTS}
        error = means.pop(insert.agent) / insert.mg_per_ml - 1
        rows.append(insert._asdict() | {"error": error, "other_agent": means.popitem()[1]})
    return rows


def reconstructions(scene, strengths) -> dict[str, torch.Tensor]:
    def mean_error(weights):
        return sum(scene.errors(weights).values())

    model, counts = scene.model, scene.counts
    default = ctorch.reconstruct(model, counts).x
    others = [ctorch.reconstruct(model, counts, strength=strength).x for strength in strengths]
    paths = methods.decompose(counts.clamp_min(0.5), model.attenuation, model.response).paths
    return {
        "default": default,
        "best strength": min([default, *others], key=mean_error),
        "ray by ray": methods.fbp(model.projector, paths, window="hann"),
    }


def image_errors(scenes, found) -> dict:
    """The relative error of each method's maps, as a mean over the materials."""
    errors = {
        method: [
            np.mean(list(scene.errors(maps[method]).values()))
            for scene, maps in zip(scenes, found, strict=True)
        ]
        for method in found[0]
    }
    ratios = np.divide(errors["default"], errors["best strength"])
    return {method: spread(values) for method, values in errors.items()} | {
        "default over best": spread(ratios)
    }


def insert_errors(rows) -> dict:
    return {
        f"{diameter} mm": {
            "error": spread(row["error"] for row in rows if row["diameter"] == diameter),
            "size_of_error": spread(abs(r["error"]) for r in rows if r["diameter"] == diameter),
            "other_agent": spread(abs(r["other_agent"]) for r in rows if r["diameter"] == diameter),
        }
        for diameter in DIAMETERS_MM
    }


def plot(scene, maps, path) -> None:
    maps = {"truth": scene.truth} | maps
    rows = {name: {k: x[m] for k, x in maps.items()} for m, name in enumerate(scene.materials)}
    monitor.plot_images(rows, path, grid=scene.grid)


def main(argv=None):
    args = _study.parser(__doc__).parse_args(argv)
    seeds, strengths = (SEEDS[:1], ()) if args.quick else (SEEDS, STRENGTHS)

    scenes = [two_materials(seed) for seed in seeds]
    found = [reconstructions(scene, strengths) for scene in scenes]
    results = {"two materials": image_errors(scenes, found)}
    plot(scenes[0], found[0], args.out / "two_materials.png")

    scenes, inserts = zip(*(contrast_agents(seed) for seed in seeds), strict=True)
    found = [reconstructions(scene, strengths) for scene in scenes]
    results["contrast agents"] = image_errors(scenes, found)
    for method in found[0]:
        cases = zip(scenes, inserts, found, strict=True)
        rows = [row for *case, maps in cases for row in readings(*case, maps[method])]
        results[f"inserts, {method}"] = insert_errors(rows) | {"each": rows}
    plot(scenes[0], found[0], args.out / "contrast_agents.png")
    return _study.save_results(args.out, results)


if __name__ == "__main__":
    main()
