import numpy as np
import pytest
import torch

import ctorch
from ctorch import geometry, io

astra = pytest.importorskip("astra")
ANGLES = np.array([3.0, 41.0, 118.0, 260.0])
RADIANS = np.radians(ANGLES)
DISTANCES = {"source_to_axis": 60, "source_to_detector": 100}


@pytest.mark.parametrize(
    ("make", "distances", "kernel"),
    [(geometry.fan_beam, DISTANCES, "line_fanflat"), (geometry.parallel_beam, {}, "line")],
)
def test_astra_projects_the_same_sinogram(make, distances, kernel):
    scan = make(
        angles_deg=ANGLES, detector_shape=(30,), pixel_size=0.9, detector_offset=1.3, **distances
    )
    image = torch.rand(12, 16)
    projector = astra.create_projector(kernel, io.to_astra(scan), astra.create_vol_geom(12, 16))
    handle, sinogram = astra.create_sino(image.flip(0).numpy(), projector)
    astra.data2d.delete(handle)
    astra.projector.delete(projector)
    ours = ctorch.Projector(ctorch.Grid((12, 16)), scan)(image)
    np.testing.assert_allclose(ours, sinogram, atol=5e-3)


@pytest.mark.parametrize(
    ("theirs", "make", "distances", "shape", "pixel"),
    [
        (("parallel", 0.5, 7, RADIANS), geometry.parallel_beam, {}, (7,), 0.5),
        (("fanflat", 0.5, 7, RADIANS, 60, 40), geometry.fan_beam, DISTANCES, (7,), 0.5),
        (("parallel3d", 0.5, 0.8, 5, 7, RADIANS), geometry.parallel_beam, {}, (5, 7), (0.8, 0.5)),
        (
            ("cone", 0.5, 0.8, 5, 7, RADIANS, 60, 40),
            geometry.cone_beam,
            DISTANCES,
            (5, 7),
            (0.8, 0.5),
        ),
        # A virtual detector on the axis.
        (("cone", 0.3, 0.6, 5, 7, RADIANS, 60, 0), geometry.cone_beam, DISTANCES, (5, 7), (1, 0.5)),
    ],
)
def test_astras_named_scans_are_ours(theirs, make, distances, shape, pixel):
    converted = io.from_astra(astra.geom_2vec(astra.create_proj_geom(*theirs)))
    named = make(angles_deg=ANGLES, detector_shape=shape, pixel_size=pixel, **distances)
    grid = ctorch.Grid((4, 5, 6)[-named.ndim :])
    x = torch.rand(grid.shape, dtype=torch.float64)
    expected = ctorch.Projector(grid, named)(x)
    for scan in (converted, io.from_astra(io.to_astra(converted))):
        torch.testing.assert_close(ctorch.Projector(grid, scan)(x), expected)


def test_tomosynthesis_survives_the_round_trip():
    scan = geometry.tomosynthesis_scanner("hologic").binned(200)
    assert torch.equal(io.from_astra(io.to_astra(scan)).pixel_centers(), scan.pixel_centers())


def test_other_types_point_to_the_converter():
    with pytest.raises(ValueError, match=r"geom_2vec.*got 'parallel'"):
        io.from_astra(astra.create_proj_geom("parallel", 1.0, 4, RADIANS))
