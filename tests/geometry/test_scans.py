import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from ctorch import Grid, geometry

DETECTOR = {"angles_deg": [0, 30], "detector_shape": (4, 6), "pixel_size": (0.5, 2.0)}
CONE = {**DETECTOR, "source_to_axis": 100, "source_to_detector": 160}


def assert_at(points, expected):
    assert_close(points, torch.tensor(expected, dtype=torch.float64))


def test_grid_coordinates():
    grid = Grid((2, 3), spacing=(2, 0.5), center=(10, 0))
    assert [axis.tolist() for axis in grid.axes()] == [[9, 11], [-0.5, 0, 0.5]]
    assert (grid.low, grid.high) == ((8, -0.75), (12, 0.75))
    assert grid.resampled((4, 1)) == Grid(np.array([4, 1]), (1, 1.5), (10, 0))


def test_cone_beam_follows_the_conventions():
    scan = geometry.cone_beam(**CONE, detector_offset=(1, 3))
    sin, cos = 0.5, math.sqrt(0.75)
    assert_at(scan.source[1], [0, -100 * cos, 100 * sin])
    assert_at(scan.pixel_centers()[1, 0, -1], [0.25, 60 * cos + 8 * sin, -60 * sin + 8 * cos])


def test_the_tomosynthesis_source_swings_about_its_pivot():
    scan = geometry.tomosynthesis(**DETECTOR, source_to_detector=660, pivot_height=40)
    assert_at(scan.source, [[660, 0, 0], [40 + 620 * math.sqrt(0.75), 0, 310]])
    assert_at(scan.pixel_centers()[1, -1, 0], [0, 0.75, -5])


def test_a_detector_that_turns_with_the_source_faces_it():
    scan = geometry.tomosynthesis(**DETECTOR, source_to_detector=700, detector_angles_deg=[0, 30])
    assert_at((scan.source * scan.col_step).sum(dim=1), [0, 0])


@pytest.mark.parametrize(
    ("name", "views", "arc", "pivot"),
    [("ge", 9, 25, 40), ("Hologic", 15, 15, 0), ("siemens", 25, 50, 50)],
)
def test_scanners_swing_above_the_chest_wall(name, views, arc, pivot):
    scan = geometry.tomosynthesis_scanner(name)
    z, y, x = scan.source[-1].tolist()
    assert (len(scan), 2 * math.degrees(math.atan2(x, z - pivot))) == pytest.approx((views, arc))
    grid = geometry.tomosynthesis_grid(scan, thickness=50, air_gap=22)
    assert (*grid.low[:2], y, grid.high[0]) == pytest.approx((22, 0, 0, 72), abs=1e-9)


def test_binning_and_cropping_keep_pixels_in_place():
    scan = geometry.cone_beam(**CONE)
    centers = scan.pixel_centers()
    assert_close(
        scan.cropped(slice(1, 3), slice(None, None, -2)).pixel_centers(), centers[:, 1:3, [5, 3, 1]]
    )
    merged = centers[:, :3].unflatten(2, (3, 2)).mean(dim=(1, 3))[:, None]
    assert_close(scan.binned((3, 2)).pixel_centers(), merged)


def test_shifting_equals_an_offset():
    for shift, offset in ((3, (0, 3)), ((1, 3), (1, 3))):
        expected = geometry.cone_beam(**CONE, detector_offset=offset)
        assert_close(geometry.cone_beam(**CONE).shifted(shift).center, expected.center)


def test_an_integer_selects_one_view_and_iteration_ends():
    scan = geometry.cone_beam(**CONE)
    assert [view.shape for view in scan] == [(1, 4, 6)] * 2
    assert torch.equal(scan[-1].source, scan.source[1:])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Grid((4, 4), spacing=(1, -0.5)), r"spacing must be positive, got -0.5 at \(1,\)"),
        (lambda: Grid((4, 0)), r"positive integer.*\(4, 0\)"),
        (lambda: Grid((4, 4), center=(0, 0, 0)), r"one number or 2, got \(0, 0, 0\)"),
        (lambda: geometry.cone_beam(**CONE | {"angles_deg": [0, math.nan]}), r"nan at \(1,\)"),
        (lambda: geometry.cone_beam(**CONE | {"source_to_detector": 60}), "got 60 and 100"),
        (lambda: geometry.fan_beam(**CONE), r"detector_shape must be 1 .*\(4, 6\)"),
        (lambda: geometry.rays([0, 0], [0, 0, 1]), r"\(2,\) and \(3,\)"),
        (lambda: geometry.tomosynthesis_scanner("simens"), "did you mean 'siemens'"),
        (lambda: geometry.cone_beam(**CONE).cropped(cols=slice(9, 12)), "no pixel"),
    ],
)
def test_bad_input_names_the_value(build, message):
    with pytest.raises(ValueError, match=message):
        build()
