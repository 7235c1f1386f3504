"""Closed forms for the cases that projectors commonly get wrong, on every kernel path."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from ctorch import Grid, Projector, geometry

RIGHT_ANGLES = [0, 90, 180, 270]
CONE = {"source_to_axis": 100, "source_to_detector": 200}


@pytest.fixture(params=["auto", "per-ray"])
def projector(backend, request):
    return lambda grid, scan: Projector(grid, scan, kernel=request.param)


@pytest.mark.parametrize("n", [10, 11])
@pytest.mark.parametrize("detector", [(11,), (11, 11)])
def test_a_ray_on_a_face_or_edge_counts_once(projector, n, detector):
    grid = Grid((n,) * (len(detector) + 1))
    common = {"angles_deg": RIGHT_ANGLES, "detector_shape": detector, "pixel_size": 1}
    divergent = geometry.cone_beam if grid.ndim == 3 else geometry.fan_beam
    for scan in (geometry.parallel_beam(**common), divergent(**common, **CONE)):
        y = projector(grid, scan)(torch.ones(grid.shape))
        assert_close(y[(slice(None), *[5] * len(detector))], torch.full((4,), float(n)))


@pytest.mark.parametrize("detector", [(31,), (31, 31)])
def test_rays_on_faces_draw_no_stripes_when_the_spacing_rounds(projector, detector):
    grid = Grid((30,) * (len(detector) + 1), spacing=0.1)
    scan = geometry.parallel_beam(angles_deg=RIGHT_ANGLES, detector_shape=detector, pixel_size=0.1)
    coverage = projector(grid, scan).adjoint(torch.ones(scan.shape))
    assert_close(coverage, torch.full(grid.shape, 0.4))


@pytest.mark.parametrize(("axis", "side"), list(itertools.product(range(3), (0, -1))))
def test_each_outer_face_is_seen_and_only_it(projector, axis, side):
    x = torch.zeros(4, 4, 4)
    x.select(axis, side).fill_(1)
    scan = geometry.parallel_beam(angles_deg=[0, 90], detector_shape=(6, 6), pixel_size=1)
    y = projector(Grid(x.shape), scan)(x)
    expected = torch.nn.functional.pad(torch.stack([x.sum(1), x.sum(2)]), (1, 1, 1, 1))
    assert_close(y, expected)
    assert torch.equal(y == 0, expected == 0)


@pytest.mark.parametrize("ndim", [2, 3])
def test_rays_may_end_inside(projector, ndim):
    for axis in range(ndim):
        ends = torch.zeros(2, 4, ndim)
        ends[..., axis] = torch.tensor([[0, -2, 1.5, 1], [50, 1.5, -2, 1]])
        y = projector(Grid((10,) * ndim), geometry.rays(*ends))(torch.ones((10,) * ndim))
        assert_close(y, torch.tensor([5, 3.5, 3.5, 0]))


def test_sheets_may_end_inside_or_run_along_the_shared_axis(projector):
    scan = geometry.Sheets([[[0.2, -2], [1, 1]]], [[[0.2, 1], [1, 1]]], [0, -2], [0, 2])
    y = projector(Grid((10, 10, 10)), scan)(torch.ones(10, 10, 10))
    assert_close(y, torch.tensor([[[3.0, 0], [5, 4]]]))


@pytest.mark.parametrize(("n", "scale"), [(10, 1), (50, 1), (10, 1e-5), (10, 1e3)])
def test_voxel_size_and_scale_do_not_matter(projector, n, scale):
    distances = {name: 10 * scale * value for name, value in CONE.items()}
    scan = geometry.cone_beam(angles_deg=[0], detector_shape=(3, 3), pixel_size=scale, **distances)
    A = projector(Grid((n, n, n), 100 * scale / n), scan)
    assert A(torch.full((n, n, n), 0.02 / scale))[0, 1, 1].item() == pytest.approx(2, rel=1e-5)


def test_offsets_shift_and_crops_crop(projector):
    grid = Grid((7, 8, 9))
    x = torch.rand(grid.shape, dtype=torch.float64)
    common = {"angles_deg": [0, 31], "detector_shape": (20, 24), "pixel_size": 0.5, **CONE}
    scan = geometry.cone_beam(**common)
    y = projector(grid, scan)(x)
    shifted = projector(grid, geometry.cone_beam(**common, detector_offset=(-1.5, 1.5)))(x)
    assert_close(shifted[:, 3:, :-3], y[:, :-3, 3:])
    rows, cols = slice(2, 15, 3), slice(5, None)
    assert_close(projector(grid, scan.cropped(rows, cols))(x), y[:, rows, cols])


def test_a_bead_casts_its_shadow_where_the_closed_form_says(projector):
    shadow = (108.653, -14.557)
    scan = geometry.tomosynthesis(
        angles_deg=[15],
        detector_shape=(81, 81),
        pixel_size=0.005,
        source_to_detector=650,
        detector_offset=shadow,
    )
    y = projector(Grid((1, 1, 1), 0.2, center=(50, 100, 0)), scan)(torch.ones(1, 1, 1))[0]
    offsets = (torch.arange(81) - 40) * 0.005
    assert abs(y.sum(1) @ offsets / y.sum()) < 1e-3 and abs(y.sum(0) @ offsets / y.sum()) < 1e-3


def test_gradient_of_one_voxel_and_one_ray(projector):
    x = torch.tensor([[[3.0]]], requires_grad=True)
    y = projector(Grid((1, 1, 1), 2), geometry.rays([0, 0, -5], [0, 0, 5]))(x)
    (0.5 * (y - 1) ** 2).backward()
    assert (y.item(), x.grad.item()) == pytest.approx((6, 10))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_long_rays_keep_their_precision_and_dtype(projector, dtype):
    scan = geometry.parallel_beam(angles_deg=[0], detector_shape=(2, 1), pixel_size=1)
    with torch.autocast("cpu"):
        y = projector(Grid((2, 4096, 1)), scan)(torch.ones(2, 4096, 1, dtype=dtype))
    assert_close(y, torch.full((1, 2, 1), 4096, dtype=dtype), rtol=1e-12, atol=0)


def test_a_shallow_ray_crosses_a_face_at_the_right_place_in_float32(projector):
    x = torch.zeros(1000, 200)
    x[900:] = 1
    scan = geometry.rays([400 - 3e-6, -100], [400 + 1e-6, 100])
    assert projector(Grid(x.shape), scan)(x).item() == pytest.approx(50, rel=1e-5)


@pytest.mark.slow
def test_indices_beyond_32_bits():
    n = 1291
    x = torch.zeros(n, n, n)
    x[-1, -1, -1] = 1
    edge = (n - 1) / 2
    scan = geometry.parallel_beam(
        angles_deg=[0], detector_shape=(2, 1), pixel_size=1, detector_offset=(edge - 0.5, edge)
    )
    assert math.prod(x.shape) > 2**31
    for kernel in ("auto", "per-ray"):
        assert_close(Projector(Grid(x.shape), scan, kernel=kernel)(x), torch.tensor([[[0.0], [1]]]))
