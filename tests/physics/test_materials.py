import numpy as np
import pytest
import torch
from torch.testing import assert_close

from ctorch.physics import Material, attenuation_table, material
from ctorch.physics.materials import _SHORT_NAMES


@pytest.mark.parametrize("what", ["water", "Water", "H2O"])
def test_water_at_60_kev(what):
    assert material(what).attenuation(60).item() == pytest.approx(0.02059, rel=1e-3)


def test_iodine_keeps_its_edge():
    below, above = material("iodine").attenuation([33.1, 33.25])
    assert (above / below).item() == pytest.approx(5.4, abs=0.05)


@pytest.mark.parametrize(
    ("name", "density", "at_30_kev"),  # Hubbell and Seltzer, NIST, in cm²/g
    [
        ("air", 0.001205, 0.3538),
        ("adipose", 0.95, 0.3063),
        ("glandular", 1.02, 0.3403),
        ("bone", 1.92, 1.331),
        ("calcium", 1.55, 4.080),
        ("gadolinium", 7.9, 14.84),
        ("PMMA", 1.19, 0.3032),
        ("PVC", 1.406, 1.492),
        ("aluminium", 2.699, 1.128),
    ],
)
def test_against_nist(name, density, at_30_kev):
    assert material(name).density == pytest.approx(density, rel=1e-3)
    assert material(name).mass_attenuation(30).item() == pytest.approx(at_30_kev, rel=3e-3)


def test_every_short_name_resolves():
    for name in _SHORT_NAMES:
        assert sum(dict(material(name).composition).values()) == pytest.approx(1)


def test_formula_fractions_and_name_agree():
    energies = np.linspace(15, 120, 8)
    fractions = material({"H": 0.080538, "C": 0.599848, "O": 0.319614}, 1.19)
    table = attenuation_table(["pmma", material("C5H8O2", 1.19), fractions], energies)
    assert_close(table, table[:, :1].expand(8, 3), rtol=1e-4, atol=0)


def test_mixture_adds_volumes():
    mixture = material({"adipose": 0.25, "bone": 0.75})
    adipose, bone = 0.25 / 0.95, 0.75 / 1.92
    parts = attenuation_table(["adipose", "bone"], 20)
    expected = (adipose * parts[0] + bone * parts[1]) / (adipose + bone)
    assert_close(mixture.attenuation(20), expected)


def test_case_tells_cobalt_from_carbon_monoxide():
    assert dict(material("Co").composition).keys() == {"Co"}
    assert dict(material("CO", 0.001).composition).keys() == {"C", "O"}


def test_shape_and_dtype_follow_the_energies():
    values = material("water").attenuation(torch.full((2, 3), 60.0))
    assert (values.shape, values.dtype) == ((2, 3), torch.float32)
    assert material("water").attenuation([]).shape == (0,)


@pytest.mark.parametrize("energy", [0, 60_000, float("nan")])
def test_energies_outside_the_tables_raise(energy):
    with pytest.raises(ValueError, match="energies must be in keV"):
        material("water").attenuation([20, energy])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("watr",), "unknown material 'watr'.*'water'"),
        (("al",), "did you mean.*'Al'"),
        (("",), "unknown material"),
        (("Ca5(PO4)3OH",), "no density"),
        (({"H": 0.11, "O": 0.89},), "no density"),
        (({"water": 99, "iodine": 1},), "add up to 1, got 100"),
        (({"water": 1.5, "iodine": -0.5},), "mass fraction of 'iodine'"),
        (("water", -1), "density of 'water' must be positive"),
    ],
)
def test_bad_materials_raise(arguments, message):
    with pytest.raises(ValueError, match=message):
        material(*arguments)


def test_a_table_is_interpolated_in_log_log_and_keeps_its_edge():
    table = Material.from_table("dye", [10, 20, 20, 40], [80, 10, 64, 8], density=2)
    values = attenuation_table([table], [15, 19.999999, 20.000001, 40])[:, 0]
    assert values.tolist() == pytest.approx([16 / 1.5**3, 2, 12.8, 1.6])
    assert material(table, 1).attenuation(40).item() == pytest.approx(0.8)
    with pytest.raises(ValueError, match="from 10 to 40 for 'dye', got 41"):
        table.attenuation(41)
