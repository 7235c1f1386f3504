import math
from dataclasses import replace

import pytest
import torch

from ctorch import Grid, geometry, io, physics
from ctorch.io.coverage import covered_grid, grid_for_window
from ctorch.methods import Calibration

GRID = Grid((1, 1), 10.0)
WATER = 0.02059  # 1/mm at 60 keV


def scan(data, angle=0, **fields):
    panel = geometry.parallel_beam(angles_deg=[angle], detector_shape=(2,), pixel_size=1)
    return io.Scan([data], panel, **{"grid": GRID, "energies": [60], "response": [[7]]} | fields)


def test_counts_are_modelled_with_their_flat_field():
    model, data, mask = io.measurement(scan([-2, math.nan], flat=[100, 0], mask=[1, 0]), ["water"])
    assert model(torch.ones(1, 1, 1))[0, 0, 0] == pytest.approx(
        100 * math.exp(-10 * WATER), rel=1e-4
    )
    assert (data[0, 0, 0], mask.flatten().tolist()) == (0, [True, False])


@pytest.mark.parametrize(("angle", "used"), [(0, [1, 1, 0, 1]), (90, [1, 1, 0, 0, 0, 0, 0, 1])])
def test_several_scans_become_bins_of_transmission(angle, used):
    second = scan([math.nan, math.log(4)], angle, quantity="line_integrals", mask=[0, 1])
    _, data, mask = io.measurement([scan([50, 20], flat=100), second], ["water"])
    assert mask.flatten().tolist() == used
    assert data[mask].tolist() == pytest.approx([0.5, 0.2, 0.25])


def test_what_is_missing_or_does_not_match_is_named():
    counts = scan([1, 1], flat=2, tube=io.Tube(kvp=80))
    calibration = Calibration(physics.Spectrum([30], [1]), kvp=45)
    with pytest.raises(ValueError, match="holds for 45 kV, but the scan was taken at 80 kV"):
        io.measurement(counts, ["water"], calibrations=[calibration])
    with pytest.raises(ValueError, match="need materials"):
        io.measurement([counts, counts])
    with pytest.raises(ValueError, match="no flat field"):
        io.measurement(replace(counts, flat=None))
    with pytest.raises(ValueError, match="needs a grid"):
        io.measurement(replace(counts, grid=None))


def test_the_tomosynthesis_grid_follows_the_detector():
    panel = geometry.tomosynthesis_scanner("ge")
    assert covered_grid(panel) is None
    rows, cols = slice(0, 400), slice(1000, 1800)
    whole, window = (
        geometry.tomosynthesis_grid(p, thickness=40)
        for p in (panel, panel.cropped(rows, cols).binned(4))
    )
    found = grid_for_window(whole, panel, rows, cols, 4)
    assert found.shape == window.shape
    assert (*found.low, *found.high) == pytest.approx((*window.low, *window.high), abs=1e-9)
