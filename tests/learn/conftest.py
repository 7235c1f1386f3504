import pytest
import torch

import ctorch
from ctorch import geometry, phantoms


def make_case(kind, ndim):
    """A small model, and a volume for it in float64."""
    grid = ctorch.Grid((3, 8, 8)[-ndim:])
    scan = geometry.parallel_beam(
        angles_deg=range(0, 180, 15), detector_shape=(3, 12)[1 - ndim :], pixel_size=0.9
    )
    A = ctorch.Projector(grid, scan)
    materials = 2 if kind == "polyenergetic" else None
    truth = phantoms.random_ellipsoids(grid, materials=materials, inserts=3, dtype=torch.float64)
    if kind == "linear":
        return A, truth
    if kind == "emission":
        return ctorch.EmissionModel(A, factors=20.0, background=1.0), truth
    attenuation = [[0.1, 0.4], [0.08, 0.12], [0.07, 0.05]]
    return ctorch.PolyenergeticModel(A, attenuation, [[1e4, 0], [4e3, 3e3], [0, 1e4]]), truth


@pytest.fixture(
    params=[(k, n) for k in ("linear", "polyenergetic", "emission") for n in (2, 3)], ids=str
)
def case(request, seeded):
    return make_case(*request.param)


@pytest.fixture
def linear(seeded):
    return make_case("linear", 2)


@pytest.fixture
def spectral(seeded):
    return make_case("polyenergetic", 2)
