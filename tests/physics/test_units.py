import pytest
import torch

from ctorch.physics.units import concentration, hounsfield, monoenergetic


def test_iodine_in_water_in_every_unit():
    materials = ["water", "iodine"]
    # Water, vacuum, and water with 10 mg/mL of iodine, whose density is 4.93 g/cm³.
    weights = torch.tensor([[1.0, 0.0, 1.0], [0.0, 0.0, 10 / 4930]])
    expected = torch.tensor([[1000.0, 0, 1000], [0, 0, 10]])
    torch.testing.assert_close(concentration(weights, materials), expected, rtol=1e-3, atol=0)
    # NIST at 60 keV: water 0.2059 and iodine 7.579 cm²/g.
    image = monoenergetic(weights, materials, 60)
    assert image.tolist() == pytest.approx([0.02059, 0, 0.02059 + 0.007579], rel=2e-3)
    assert hounsfield(image, 60).tolist() == pytest.approx([0, -1000, 368.1], abs=1)


def test_several_energies_give_several_images():
    images = monoenergetic(torch.ones(1, 4, 2), "water", [40, 100])
    assert images.shape == (2, 4, 2)
    assert hounsfield(images, [40, 100]).abs().max() < 1e-3


def test_a_wrong_number_of_materials_is_refused():
    with pytest.raises(ValueError, match=r"\(1 materials, ...\), got \(2, 3\)"):
        concentration(torch.ones(2, 3), ["water"])
