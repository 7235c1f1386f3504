"""The weights and the filter of filtered backprojection, against their closed forms."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from ctorch import Grid, Projector
from ctorch.methods import fbp
from ctorch.methods.analytic.filtering import RowFilter
from ellipsoid_scans import MU, Ellipsoid, chords, cone


def test_a_row_fades_at_both_ends_and_is_convolved_with_the_ramp():
    row = 1 + np.random.default_rng(0).random(16)
    fade = np.cos(np.pi / 2 * np.arange(1, 5) / 4) ** 2
    padded = np.r_[row[0] * fade[::-1], row, row[-1] * fade]
    # Kak and Slaney's band-limited ramp.
    ramp = [0.25 if n == 0 else -(n % 2) / (np.pi * n) ** 2 for n in range(-23, 24)]
    expected = np.convolve(ramp, padded, "valid")[4:-4]
    apply = RowFilter(16, "ramp", torch.ones(1, dtype=torch.float64), is_one_sided=False)
    found = apply(torch.tensor(row)[None, None], torch.ones(16), None, slice(None), range(16))
    assert_close(found[0, 0], torch.from_numpy(expected))


@pytest.mark.filterwarnings("ignore")
def test_a_cylinder_is_exact_far_above_the_orbit():
    # Feldkamp's method is exact for what does not vary along the axis, at any cone angle.
    scan = cone(np.arange(0, 360, 6.0), (16, 40), 2.0, radius=40.0, detector_offset=(40.0, 0.0))
    grid = Grid((2, 8, 8), 1.0, center=(20, 0, 0))
    image = fbp(Projector(grid, scan), chords(scan, grid, [Ellipsoid((0, 0, 0), (1e6, 10, 10))]))
    assert_close(image, torch.full_like(image, MU), rtol=0.01, atol=0)
