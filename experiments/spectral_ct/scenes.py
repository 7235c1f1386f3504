"""The test problems. Data come from a grid twice as fine, with Poisson noise."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch

import ctorch
from ctorch import geometry, monitor, phantoms, physics
from ctorch.phantoms import Box, Ellipsoid

PHOTONS = 1e5
WINDOWS_KEV = (10, 35, 50, 65, 80, 120)


@dataclass(frozen=True)
class Scene:
    materials: tuple[str, ...]
    energies: torch.Tensor
    model: ctorch.PolyenergeticModel
    counts: torch.Tensor
    truth: torch.Tensor

    @property
    def grid(self):
        return self.model.projector.grid

    def errors(self, weights):
        pairs = zip(self.materials, weights, self.truth, strict=True)
        return {name: monitor.relative_error(x, truth) for name, x, truth in pairs}

    def images(self, weights):
        return dict(zip(self.materials, weights, strict=True))

    def core(self, center, radius):
        """The voxels in the central two thirds of a round insert."""
        return phantoms.draw(self.grid, [(Ellipsoid(center, radius * 2 / 3), 1)], samples=1) > 0

    def at_mean_energies(self):
        """The paper's model for reconstruction: each bin as one energy, so that S is diagonal."""
        photons = self.model.response.sum(dim=0)
        means = self.energies @ self.model.response / photons
        table = physics.attenuation_table(self.materials, means)
        return ctorch.PolyenergeticModel(self.model.projector, table, photons.diag())


def timed(function, *args, **options):
    """The result, and the CPU seconds that it took."""
    began = time.process_time()
    return function(*args, **options), time.process_time() - began


@cache
def tube(kvp, aluminium, step=1.0):
    return physics.Spectrum.tube(kvp, filters={"Al": aluminium}, step=step).scaled(PHOTONS)


def simulate(grid, scan, materials, draw: Callable, spectrum, detector, data_spectrum=None):
    def model(on, source):
        table = physics.attenuation_table(materials, source.energies)
        return ctorch.PolyenergeticModel(ctorch.Projector(on, scan), table, detector(source))

    fine = grid.resampled([2 * n for n in grid.shape])
    weights = draw(fine)
    expected = model(fine, data_spectrum or spectrum)(weights)
    counts = physics.poisson_noise(expected, generator=torch.Generator().manual_seed(0))
    truth = phantoms.resample(weights, fine, grid)
    return Scene(materials, spectrum.energies, model(grid, spectrum), counts, truth)


def breast_tissues(size, views, arc_deg):
    """Chapter 3: air, fat, a half-and-half mixture and calcium in 20 mm, with one bin at 26 kV."""
    scan = geometry.fan_beam(
        angles_deg=torch.arange(views) * (arc_deg / views),
        detector_shape=(int(2**0.5 * size),),
        pixel_size=20 / size,
        source_to_axis=665.0,
        source_to_detector=700.0,
    )
    parts = [
        (Ellipsoid((0, 0), (9, 8)), (0, 1, 0)),
        (Ellipsoid((-3, -2.5), (3, 2), angle_deg=30), (0.5, 0.5, 0)),
        (Box((3.5, -2), (2, 3)), (1, 0, 0)),
        (Ellipsoid((3, 3.5), 0.6), (0, 0, 1)),
        (Ellipsoid((-2, 4), 0.4), (0, 0, 1)),
    ]
    return simulate(
        ctorch.Grid((size, size), 20 / size),
        scan,
        ("air", "adipose", "calcium"),
        lambda grid: phantoms.draw(grid, parts, background=(1, 0, 0)),
        tube(26, 1.6),
        physics.counting_response,
        data_spectrum=tube(26, 1.6, step=0.5),
    )


def three_dots(size, views):
    """Chapter 4: a disc of PMMA with three dots of PVC."""
    dots = [((-3.5, -3), 1.5), ((-1, 4.5), 1.25), ((4.5, -1), 1.0)]
    parts = [(Ellipsoid((0, 0), 9), (1, 0)), *((Ellipsoid(*dot), (0, 1)) for dot in dots)]
    return _plastics(size, views, lambda grid: phantoms.draw(grid, parts))


def fifty_spikes(size, views):
    """Chapters 5 and 6: smoothly varying PMMA in a disc, with 50 one-pixel spikes of PVC."""

    def draw(grid):
        y, x = torch.meshgrid(*(axis.float() for axis in grid.axes()), indexing="ij")
        pmma = phantoms.draw(grid, [(Ellipsoid((0, 0), 9), 1)])
        pmma *= 0.65 + 0.35 * torch.sin(y / 3) * torch.sin(x / 3)
        radius, turn, weight = torch.rand(3, 50, generator=torch.Generator().manual_seed(0))
        places = torch.polar(8 * radius.sqrt(), 2 * torch.pi * turn)
        pvc = torch.zeros(size, size)
        pvc[*((v / 20 + 0.5).mul(size).long() for v in (places.imag, places.real))] = (
            0.5 + weight / 2
        )
        return torch.stack([pmma, pvc.repeat_interleave(2, 0).repeat_interleave(2, 1)])

    return _plastics(size, views, draw)


def _plastics(size, views, draw):
    scan = geometry.fan_beam(
        angles_deg=torch.arange(views) * (360 / views),
        detector_shape=(size,),
        pixel_size=40 / size,
        source_to_axis=30.0,
        source_to_detector=50.0,
    )
    return simulate(
        ctorch.Grid((size, size), 20 / size),
        scan,
        ("PMMA", "PVC"),
        draw,
        tube(120, 1.6),
        lambda spectrum: physics.counting_response(spectrum, WINDOWS_KEV),
    )


#: Centre in mm, and mg/mL of iodine and of gadolinium.
INSERTS = [
    ((-55, 0), (10, 0)),
    ((55, 0), (0, 10)),
    ((0, 0), (10, 10)),
    ((0, -55), (5, 0)),
    ((0, 55), (0, 5)),
]
INSERT_RADIUS = 15.0


def contrast_agents(size, views):
    """200 mm of water with iodine and gadolinium; five bins with blur and charge sharing."""
    materials = ("water", "iodine", "gadolinium")
    per_mg = 1 / physics.concentration(torch.ones(3), materials)[1:]
    parts = [(Ellipsoid((0, 0), 100), (1, 0, 0))]
    for center, agents in INSERTS:
        parts.append((Ellipsoid(center, INSERT_RADIUS), (1, *(per_mg * torch.tensor(agents)))))
    scan = geometry.fan_beam(
        angles_deg=torch.arange(views) * (360 / views),
        detector_shape=(3 * size // 2,),
        pixel_size=280 / size,
        source_to_axis=570.0,
        source_to_detector=1040.0,
    )
    return simulate(
        ctorch.Grid((size, size), 220 / size),
        scan,
        materials,
        lambda grid: phantoms.draw(grid, parts),
        tube(120, 2.5),
        lambda spectrum: physics.counting_response(
            spectrum, (20, 33, 50, 62, 80, 140), resolution=8.0, tail=0.2
        ),
    )
