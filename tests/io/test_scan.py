import math

import numpy as np
import pytest
import torch

import ctorch
from ctorch import geometry, io


def panel(shape=(4, 6), views=3):
    angles = torch.arange(views) * 20.0
    return geometry.cone_beam(
        angles_deg=angles,
        detector_shape=shape,
        pixel_size=1,
        source_to_axis=50,
        source_to_detector=80,
    )


def line(cols):
    return geometry.parallel_beam(angles_deg=[0], detector_shape=(cols,), pixel_size=1)


def test_counts_are_not_clipped_above_the_open_beam_and_floored_at_zero():
    scan = io.corrected_scan([[100, 110, 0, -3]], line(4), flats=100)
    floor = -math.log(1e-6)
    assert scan.line_integrals()[0].tolist() == pytest.approx([0, -0.09531, floor, floor], abs=1e-5)


def test_unsigned_frames_do_not_wrap():
    frames, flats, darks = (np.full((1, 2), value, np.uint16) for value in (5, 110, 10))
    scan = io.corrected_scan(frames, line(2), flats=flats, darks=darks)
    assert scan.transmission().flatten().tolist() == pytest.approx([-0.05, -0.05])


def test_dead_pixels_are_masked():
    flats = [[100, 10, 10.1, math.nan, 90], [120, 10, 10.1, 100, 110]]
    scan = io.corrected_scan([[60, 10, 10, 50, 55]], line(5), flats=flats, darks=10)
    assert scan.mask.tolist() == [True, False, False, False, True]
    assert scan.transmission()[0].tolist() == [0.5, 1, 1, 1, 0.5]
    with pytest.raises(ValueError, match="swapped"):
        io.corrected_scan([[60]], line(1), flats=10, darks=100)


def test_each_energy_bin_has_its_own_flat():
    flats = torch.tensor([1e4, 10]).reshape(2, 1, 1, 1).expand(2, 5, 4, 6)
    scan = io.corrected_scan(torch.full((2, 3, 4, 6), 5.0), panel(), flats=flats)
    assert scan.mask is None
    assert scan.transmission()[:, 0, 0, 0].tolist() == pytest.approx([5e-4, 0.5])


def test_a_crop_is_the_projection_on_the_cropped_detector():
    grid, x = ctorch.Grid((4, 5, 5)), torch.rand(4, 5, 5, dtype=torch.float64)
    scan = io.Scan(ctorch.Projector(grid, panel())(x), panel(), mask=torch.rand(3, 1, 6) > 0.3)
    part = scan.cropped(slice(1, 3), slice(1, None, 2))[[2, 0]]
    torch.testing.assert_close(part.data, ctorch.Projector(grid, part.geometry)(x))
    assert torch.equal(part.mask, scan.mask.expand(3, 4, 6)[[2, 0], 1:3, 1::2])


def test_binning_puts_each_pixel_at_the_centre_of_its_parts():
    x = panel((5, 7)).pixel_centers()[..., 2] + 100
    binned = io.Scan(x, panel((5, 7)), quantity="transmission").binned((2, 3))
    torch.testing.assert_close(binned.data, binned.geometry.pixel_centers()[..., 2] + 100)


def test_binning_leaves_masked_pixels_out_and_averages_before_the_logarithm():
    mask = [1, 0, 1, 1, 0, 0]
    counts = io.Scan([[50, math.nan, 20, 40, 7, 7]], line(6), flat=100, mask=mask)
    logs = io.Scan(counts.line_integrals(), line(6), quantity="line_integrals", mask=mask)
    for scan in (counts.binned(2), logs.binned(2)):
        assert scan.transmission()[0].tolist() == pytest.approx([0.5, 0.3, 1])
        assert scan.mask.tolist() == [True, True, False]
    assert counts.binned(2).data[0, 1] == 60


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"data": torch.ones(3, 6, 4)}, r"geometry's shape \(3, 4, 6\)"),
        ({"mask": torch.ones(6, 4)}, "mask must broadcast"),
        ({"quantity": "count"}, "did you mean 'counts'"),
        ({"energies": [20.0], "response": [[1.0, 2.0]]}, r"\(energies, bins\) = \(1, 1\)"),
    ],
)
def test_bad_scans(fields, message):
    with pytest.raises(ValueError, match=message):
        io.Scan(**{"data": torch.ones(3, 4, 6), "geometry": panel(), **fields})
