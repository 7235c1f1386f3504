"""The voxel-driven pair against SciPy's interpolation, and its transpose against a dot product."""

import math

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates
from torch.testing import assert_close

from ctorch.operators import backends
from ctorch.operators.voxel_driven import Helix, voxel_backproject

# More than a tile of the CPU kernel along each axis in turn, with short and partial vectors.
SHAPES = [(1, 1, 1), (1, 37, 21), (19, 3, 270), (35, 18, 9), (9, 263, 2)]
TOLERANCES = {torch.float32: 2e-4, torch.float64: 1e-11}


def random_matrices(rng, shape, views, pixels, level):
    """Shadows of any size and direction, which overhang the views on all sides."""
    matrices = rng.normal(size=(views, 3, 4)) * rng.choice([0.02, 0.5, 3], size=(views, 3, 1))
    matrices[:, 2, :3] = rng.uniform(-0.25, 0.25, size=(views, 3)) / shape
    if level is not None:
        axis, across = level
        matrices[:, [across, 2], axis] = 0
        matrices[:, 1 - across, axis] = rng.uniform(-2.2, 2.2, size=views)
    middle = (np.array(shape) - 1) / 2
    matrices[..., 3] = [pixels[1] / 2, pixels[0] / 2, 1] - matrices[..., :3] @ middle
    return matrices


def mapped(matrices, shape):
    return np.tensordot(matrices, np.concatenate([np.indices(shape), np.ones((1, *shape))]), 1)


def weighted_sum(images, cols, rows, weights):
    return sum(
        weight * map_coordinates(image, [row, col], order=1, mode="nearest")
        for image, col, row, weight in zip(images, cols, rows, weights, strict=True)
    )


def check(rng, images, matrices, shape, expected, helix=None):
    expected, probe = torch.tensor(np.array(expected)), torch.tensor(rng.normal(size=(2, *shape)))
    images = torch.tensor(images)
    for dtype, tolerance in TOLERANCES.items():
        given = images.to(dtype, copy=True).requires_grad_()
        found = voxel_backproject(given, torch.tensor(matrices), shape, helix)
        assert_close(found.double(), expected, rtol=0, atol=tolerance * expected.abs().max())
        (spread,) = torch.autograd.grad(found, given, probe.to(dtype))
        products = (spread * images).sum((1, 2, 3)), (expected * probe).sum((1, 2, 3))
        assert_close(*products, rtol=0, atol=tolerance * expected.norm())


@pytest.mark.parametrize("shape", SHAPES)
def test_views_from_a_point(backend, shape):
    rng = np.random.default_rng(sum(shape))
    longest = int(np.argmax(shape))
    for pixels, level in [
        ((40, 70), None), ((70, 33), (longest, 0)), ((9, 90), (longest, 1)), ((1, 50), None),
        ((50, 1), (longest, 0)), ((1, 1), None),
    ]:  # fmt: skip
        matrices = random_matrices(rng, shape, 5, pixels, level)
        col, row, depth = mapped(matrices, shape).swapaxes(0, 1)
        images = rng.normal(size=(2, 5, *pixels))
        expected = [weighted_sum(item, col / depth, row / depth, depth**-2) for item in images]
        check(rng, images, matrices, shape, expected)


@pytest.mark.parametrize("axis", [(1, 0, 0), (0, 0, -1), (0.8, 0.36, 0.48)])
@pytest.mark.parametrize("radius", [0.0, 90.0])
def test_a_helix(backend, axis, radius):
    rng, shape, (rows, cols) = np.random.default_rng(0), (40, 11, 35), (9, 41)
    first = np.cross(axis, (0, 1, 0)) / np.linalg.norm(np.cross(axis, (0, 1, 0)))
    # Three directions, each seen every half turn on a helix that rises by 8 in that time.
    angles = (np.array([0.3, 1.4, 2.4])[:, None] + np.pi * np.arange(-4, 4)).reshape(-1, 1)
    along = np.cos(angles) * first + np.sin(angles) * np.cross(axis, first)
    linear = np.stack([np.cross(axis, along), np.broadcast_to(axis, along.shape), along], axis=1)
    constant = np.array([20.25, 0, 0]) - linear @ ((np.array(shape) - 1) / 2)
    matrices = np.concatenate([linear, constant[..., None]], axis=-1)
    if not radius:
        matrices[:, 2] = 0, 0, 0, 1
    heights = 8 / np.pi * angles + np.linspace(-1, 1, cols)
    scales = np.broadcast_to((radius or 1) / np.linspace(8, 9, cols), heights.shape)

    col, height, distance = mapped(matrices, shape).swapaxes(0, 1)
    own = np.arange(24).reshape(-1, 1, 1, 1), col.round().clip(0, cols - 1).astype(int)
    depth = distance + np.sqrt((radius**2 - (col - 20.25) ** 2).clip(min=0))
    up = 0.1 + (height - heights[own]) * scales[own] / depth
    weights = np.sin(np.pi / 2 * ((1 - abs(up)) / 0.4).clip(0, 1)).reshape(3, 8, *shape) ** 2
    weights = (weights / weights.sum(axis=1, keepdims=True)).reshape(up.shape)
    images = rng.normal(size=(2, 24, rows, cols))
    expected = [weighted_sum(item, col, ((up + 1) * rows - 1) / 2, weights) for item in images]
    helix = Helix(torch.tensor(np.stack([heights, scales], axis=1)), 8, 20.25, radius, 0.1, 0.4)
    check(rng, images, matrices, shape, expected, helix)


def test_voxels_behind_the_source_get_nothing(backend):
    for axis in range(3):
        matrix = torch.zeros(1, 3, 4, dtype=torch.float64)
        matrix[0, 2, axis], matrix[0, 2, 3] = 0.5, -1
        found = voxel_backproject(torch.ones(1, 1, 3, 3), matrix, (5, 5, 5))[0].movedim(axis, -1)
        assert_close(found, torch.tensor([0, 0, 0, 4, 1.0]).expand(5, 5, 5))


@pytest.mark.parametrize("is_helix", [False, True])
def test_degenerate_matrices_stay_within_the_views(compiled_backend, is_helix):
    odd = torch.tensor(
        [0, 0, 0, 1, -1, 0.3, 1e-30, 1e9, -1e17, 1e299, math.inf, math.nan], dtype=torch.float64
    )
    helix = (torch.ones(400, 2, 5), [2.0, 2.0, 9.0, 0.0, 0.4]) if is_helix else (None, [])
    rays = odd[torch.randint(len(odd), (400, 3, 4))], *helix
    images, volume = torch.zeros(3, 400, 4, 5), torch.ones(1, 17, 2, 18)
    backends.call("voxel_project", volume, images[1:2], *rays)
    assert images.isfinite().all() and images[1].any() and not images[::2].any()
    images.fill_(math.nan)[1] = 1
    backends.call("voxel_backproject", images[1:2], volume, *rays)
    assert volume.isfinite().all()


def test_the_number_of_threads_changes_no_bit(compiled_backend, set_threads):
    shape, rng = (20, 40, 50), np.random.default_rng(0)
    matrices = torch.tensor(random_matrices(rng, shape, 11, (30, 60), (0, 0)))
    images, results = torch.randn(2, 11, 30, 60, requires_grad=True), []
    for threads in (1, 3):
        set_threads(threads)
        volume = voxel_backproject(images, matrices, shape)
        results.append((volume, *torch.autograd.grad(volume, images, volume)))
    assert all(map(torch.equal, *results))


def test_mismatched_arrays_are_refused(compiled_backend):
    images, matrices = torch.ones(1, 3, 4, 5), torch.ones(3, 3, 4, dtype=torch.float64)
    with pytest.raises(ValueError, match=r"matrices must have shape \(3, 3, 4\), got \(2, 3, 4\)"):
        voxel_backproject(images, matrices[:2], (2, 2, 2))
    with pytest.raises(ValueError, match=r"a view must have 1 to .* got \(0, 5\)"):
        voxel_backproject(images[:, :, :0], matrices, (2, 2, 2))
    with pytest.raises(ValueError, match="whole directions"):
        voxel_backproject(images, matrices, (2, 2, 2), Helix(torch.ones(3, 2, 5), 2, 0, 0, 0, 1))
    assert voxel_backproject(images[:0], matrices, (2, 2, 2)).shape == (0, 2, 2, 2)
    assert not voxel_backproject(images[:, :0], matrices[:0], (2, 2, 2)).any()
