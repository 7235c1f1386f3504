import numpy as np
import pytest
import torch

import ctorch
from ctorch import geometry, io
from ctorch.physics.stages import _subdivided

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


def astra_sinogram(theirs, image):
    projector = astra.create_projector("line_fanflat", theirs, astra.create_vol_geom(*image.shape))
    handle, sinogram = astra.create_sino(image.flip(0).numpy(), projector)
    astra.data2d.delete(handle)
    astra.projector.delete(projector)
    return sinogram


def fan(source, detector, cols=30, radians=RADIANS):
    pixel = 0.9 * (source + detector) / source
    return astra.geom_2vec(
        astra.create_proj_geom("fanflat", pixel, cols, radians, source, detector)
    )


@pytest.mark.parametrize("cols", [4, 30])
@pytest.mark.parametrize(
    ("source", "detector"), [(60, 0), (60, 0.01), (60, 5), (60, -5), (60, -50), (60, 40), (7, 30)]
)
def test_rays_are_whole_lines_as_in_astra(source, detector, cols):
    theirs, image = fan(source, detector, cols), torch.rand(24, 32)
    expected, scan = astra_sinogram(theirs, image), io.from_astra(theirs)
    for kernel in ("auto", "per-ray"):
        ours = ctorch.Projector(ctorch.Grid(image.shape), scan, kernel=kernel)(image)
        np.testing.assert_allclose(ours, expected, atol=2e-2)
    np.testing.assert_allclose(astra_sinogram(io.to_astra(scan), image), expected, atol=2e-2)


def test_a_real_detector_keeps_its_vectors():
    theirs = fan(60, 40)
    assert np.array_equal(io.to_astra(io.from_astra(theirs))["Vectors"], theirs["Vectors"])


def test_an_offset_detector_within_the_field_of_view_is_virtual():
    theirs = fan(60, 25)
    # Moved aside by half its width, it sweeps a field of 27 mm in radius, not 13.5 mm.
    theirs["Vectors"][:, 2:4] += 15 * theirs["Vectors"][:, 4:6]
    source, center = np.split(theirs["Vectors"][:, :4], 2, axis=1)
    moved = io.to_astra(io.from_astra(theirs))["Vectors"][:, 2:4]
    np.testing.assert_allclose(moved, source + 120 / 85 * (center - source), atol=1e-9)


def test_a_virtual_detector_is_moved_at_any_height_of_the_orbit():
    theirs = astra.geom_2vec(astra.create_proj_geom("cone", 0.4, 0.3, 5, 5, RADIANS, 60, 0))
    theirs["Vectors"][:, [2, 5]] += 100
    source, center = np.split(io.to_astra(io.from_astra(theirs))["Vectors"][:, :6], 2, axis=1)
    np.testing.assert_allclose(np.linalg.norm(center - source, axis=1), 120)


@pytest.mark.parametrize("pixels", [3, 21])
@pytest.mark.parametrize("detector", [-45, -3, 0, 4, 9])
@pytest.mark.parametrize("axes", [[0, 1, 2], [2, 0, 1]])
def test_a_cone_crosses_the_whole_grid_about_any_axis(axes, detector, pixels):
    cone = astra.create_proj_geom("cone", 0.4, 0.3, pixels, pixels, RADIANS, 60, detector)
    theirs = astra.geom_2vec(cone)
    vectors = theirs["Vectors"].reshape(-1, 4, 3)[..., axes]
    source, center, col, row = torch.tensor(vectors).flip(-1)[:, None, None].unbind(-2)
    index = torch.arange(pixels) - (pixels - 1) / 2
    along = center + index[:, None, None] * row + index[:, None] * col - source
    grid = ctorch.Grid((20, 22, 24))
    x = torch.rand(grid.shape, dtype=torch.float64)
    lines = geometry.rays(source - 20 * along, source + 20 * along)
    scan = io.from_astra(theirs | {"Vectors": vectors.reshape(-1, 12)})
    torch.testing.assert_close(ctorch.Projector(grid, scan)(x), ctorch.Projector(grid, lines)(x))


@pytest.mark.parametrize("detector", [-30, 0, 5])
def test_a_saved_virtual_detector_reconstructs_astras_sinogram(tmp_path, detector):
    grid = ctorch.Grid((32, 32))
    radius = torch.hypot(*torch.meshgrid(*grid.axes(), indexing="ij"))
    theirs = fan(80, detector, 48, np.radians(np.arange(0, 360, 3.0)))
    data = astra_sinogram(theirs, (radius < 13).float())
    io.write_scan(tmp_path / "a.h5", io.Scan(data, io.from_astra(theirs)))
    A = ctorch.Projector(grid, io.read_scan(tmp_path / "a.h5").geometry)
    np.testing.assert_allclose(A((radius < 13).float()), data, atol=5e-2)
    assert ctorch.methods.fbp(A, data)[radius < 10].mean() == pytest.approx(1, abs=0.01)


def test_saved_and_subdivided_rays_stay_whole_lines(tmp_path):
    theirs, grid = fan(60, 5, cols=4), ctorch.Grid((24, 32))
    expected = astra_sinogram(theirs, torch.ones(grid.shape))
    io.write_scan(tmp_path / "a.h5", io.Scan(expected, io.from_astra(theirs)))
    saved = io.read_scan(tmp_path / "a.h5").geometry
    for scan in (saved, _subdivided(saved, (1,), torch.zeros(1, 1, dtype=torch.float64))):
        ours = ctorch.Projector(grid, scan)(torch.ones(grid.shape))
        np.testing.assert_allclose(ours, expected, atol=2e-2)
