import math

import pytest
import torch

from ctorch import Grid, phantoms


def test_the_torso_has_its_size_and_its_middle_slice_is_the_2d_one():
    activity, attenuation = phantoms.torso(Grid((50, 72), 5.0), samples=1)
    assert (activity > 0).sum() * 25 == pytest.approx(math.pi * 120 * 175, rel=0.01)
    assert attenuation[activity == 1].unique().tolist() == pytest.approx([0.0096])
    assert torch.equal(phantoms.torso(Grid((3, 50, 72), 5.0), samples=1)[0][1], activity)
