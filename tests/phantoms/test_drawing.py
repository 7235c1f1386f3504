import gzip
import math

import numpy as np
import pytest
import torch
from skimage.data import shepp_logan_phantom

from ctorch import Grid, phantoms
from ctorch.phantoms import Box, Cylinder, Ellipsoid, Rod, draw, resample

SLAB = Grid((6, 24, 30), (1.0, 0.4, 0.3), (3.0, 1.0, -1.0))
PLANE = Grid((24, 30), (0.4, 0.3), (1.0, -1.0))


@pytest.mark.parametrize(
    ("grid", "shape", "volume"),
    [
        (SLAB, Ellipsoid((3.1, 1.2, -0.7), (2, 3, 1.5), angle_deg=30), 4 / 3 * math.pi * 9),
        (SLAB, Ellipsoid((3.2, 1.1, -0.9), 0.4), 4 / 3 * math.pi * 0.4**3),
        (SLAB, Cylinder((3.1, 1, -1), (3, 2), height=2.5, angle_deg=70), math.pi * 6 * 2.5),
        (SLAB, Cylinder((3, 1, -1), 2), math.pi * 4 * 6),
        (SLAB, Box((2.9, 1, -1), (2.3, 4, 5), angle_deg=45), 46),
        (SLAB, Rod((2, 0, -2), (4, 3, 1), 0.5), math.pi / 4 * math.sqrt(22)),
        (PLANE, Ellipsoid((1.2, -0.7), (3, 1.5), angle_deg=30), math.pi * 4.5),
        (PLANE, Cylinder((1.2, -0.7), 2), math.pi * 4),
        (PLANE, Rod((0, -2), (3, 2), 0.25), 2.5),
    ],
)
def test_volume_and_centroid_match_the_closed_form(grid, shape, volume):
    image = draw(grid, [(shape, 1.0)], samples=512, dtype=torch.float64)
    assert image.sum().item() * math.prod(grid.spacing) == pytest.approx(volume, rel=0.01)
    centers = torch.meshgrid(grid.axes(), indexing="ij")
    for axis, center, step in zip(centers, shape.center.tolist(), grid.spacing, strict=True):
        assert float((image * axis).sum() / image.sum()) == pytest.approx(center, abs=step / 4)


def test_a_positive_angle_turns_x_towards_y():
    image = draw(Grid((9, 9)), [(Box((0, 0), (0.5, 12), angle_deg=45), 1.0)], samples=1)
    assert torch.equal(image, torch.eye(9))


def test_surfaces_that_share_a_voxel_divide_it_exactly():
    parts = [(Box((0, 0), (9, 3.5)), (1, 0)), (Box((0, 0), (9, 2.5)), (0, 1))]
    assert draw(Grid((1, 4)), parts)[:, 0].tolist() == [[0.5, 0, 0, 0.5], [0.25, 1, 1, 0.25]]
    assert draw(Grid((1, 4)), parts, additive=True)[0, 0].tolist() == [0.75, 1, 1, 0.75]


def test_shapes_outside_the_grid_leave_the_background():
    parts = [(Ellipsoid((y, x), 2), 1.0) for y, x in [(50, 0), (0, -50)]]
    assert (draw(PLANE, parts, background=0.25) == 0.25).all()


def test_the_breast_is_one_object_on_any_grid():
    coarse = Grid((5, 24, 24), (2, 1, 1), (5, 0, 0))
    fine = coarse.resampled((10, 48, 48))
    weights = phantoms.breast(coarse, samples=1024)
    assert torch.allclose(weights.sum(0), torch.tensor(1.0))
    assert weights[1].max() == 1 and weights[1].min() < 0.3 and weights[1].median() == 0.5
    assert torch.allclose(resample(phantoms.breast(fine), fine, coarse), weights, atol=0.01)


def test_shepp_logan_matches_scikit_image():
    head = phantoms.shepp_logan(Grid((400, 400)), samples=1)
    assert np.mean(np.abs(head.flip(0).numpy() - shepp_logan_phantom()) > 0.01) < 0.01
    volume = phantoms.shepp_logan(Grid((5, 40, 40)), samples=1)
    assert torch.equal(volume[2], phantoms.shepp_logan(Grid((40, 40)), samples=1))


def test_resample_takes_exact_means():
    row = torch.tensor([[3.0, 6.0, 9.0]])
    assert resample(row, Grid((1, 3)), Grid((1, 2), (1, 1.5))).tolist() == [[4, 8]]
    assert resample(row, Grid((1, 3)), Grid((1, 2), 1, (0, 2))).tolist() == [[4.5, 0]]
    volumes = torch.rand(2, *SLAB.shape)
    pooled = torch.nn.functional.avg_pool3d(volumes, (2, 3, 5))
    assert torch.allclose(resample(volumes, SLAB, SLAB.resampled((3, 8, 6))), pooled)


def test_every_label_of_the_fda_phantom_has_its_material(data_dir):
    raw = gzip.decompress((data_dir / "victre" / "pcl_1.raw.gz").read_bytes())
    labels = np.frombuffer(raw, np.uint8).reshape(258, 539, 331)[::3, ::3, ::3]
    adipose, glandular = phantoms.from_victre(labels).numpy()
    assert np.array_equal(adipose, labels == 1)
    assert np.array_equal(glandular, (labels > 1) & (labels != 50))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ellipsoid((0, 0), (1, -2)), "radii must be positive, got -2"),
        (lambda: Ellipsoid(0, 1), "center must be"),
        (lambda: Rod((0, 0), (0, 0), 1), "distance from start to end"),
        (lambda: draw(SLAB, [(Box((0, 0), 1), 1)]), "3D grid"),
        (lambda: draw(PLANE, [(Box((0, 0), 1), (1, 0))], background=(1, 0, 0)), "as many weights"),
        (lambda: phantoms.from_victre([[1, 7]]), r"got also \[7\]"),
        (lambda: phantoms.from_labels([[1]], [[1], [1]]), "listed once"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
