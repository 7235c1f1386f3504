"""Units, arrays and choices in the name of a table, for every kind of table."""

import math
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from ctorch import io
from ctorch.io.files.toml import read_toml
from ctorch.io.tables import parse_materials, read_angles, read_wedge

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return str(tmp_path / "t.csv")

    return save


@pytest.mark.parametrize("highest", [8, 1000])
def test_a_spectrum_without_a_unit_is_in_kev_over_the_whole_range_of_tubes(saved, highest):
    spectrum = io.read_spectrum(saved(f"5,1\n6,2\n{highest},1\n"))
    assert spectrum.energies.tolist() == [5, 6, highest]


PER_MM = {
    1: ["(1/MM)", "(mm^{-1})", "[mm⁻¹]", "/mm", "per millimetre", "($\\mathrm{mm}^{-1}$)"],
    10: [
        "(1/Cm)",
        "(cm^(-1))",
        "(cm\u20131)",
        "(per cm)",
        "/ cm-1",
        "_per_cm",
        "_1_cm",
        "_invcm",
        "in 1/cm",
    ],
    1e3: ["(1/m)", "[m**-1]"],
    1e-3: ["(1/um)", "(µm^-1)"],
    5: ["(CM2/G)", "[cm² g⁻¹]", "(cm^2·g^-1)", "_cm2_g", "/(cm2/g)", "(cm2.g-1)", "(cm2g-1)"],
    0.5: ["(m2/kg)"],
    500: ["(mm2/g)"],
}


@pytest.mark.parametrize("layout", ["keV,mu {}", "keV,mu {},notes", "E (keV) mu {}", "mu {}\nE,x"])
@pytest.mark.parametrize(("value", "unit"), [(v, u) for v, units in PER_MM.items() for u in units])
def test_attenuation_in_any_spelling(saved, layout, value, unit):
    gap = "," if "," in layout else " "
    path = saved(f"{layout.format(unit)}\n20{gap}{value}\n30{gap}{value}\n")
    assert io.read_attenuation(path, density=2).attenuation(25.0).item() == pytest.approx(1)


@pytest.mark.parametrize(
    "heading", ["mu (HU)", "mu (1/furlong)", "mu (10^-3/mm)", "mu x100 (1/cm)", "linear mu", "cm2"]
)
def test_a_unit_that_cannot_be_read_is_refused_until_it_is_given(saved, heading):
    path = saved(f"keV,{heading}\n20,3\n30,3\n")
    with pytest.raises(ValueError, match=":1/cm"):
        io.read_attenuation(path, density=2)
    (table,) = parse_materials(f"{path}:1/cm:2")
    assert table.attenuation(25.0).item() == pytest.approx(0.3)


def test_each_column_has_its_own_unit(saved):
    path = saved("E,mass,linear\nMeV,cm2/g,1/mm\n0.02,5,1\n0.03,5,1\n")
    for column in ("1", "2", "linear 1/mm"):
        (table,) = parse_materials(f"{path}:{column}:2")
        assert table.attenuation(25.0).item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("header", "row", "mm"),
    [
        ("Thickness (cm),T,Notes", "{},{},ok", 10),
        ("Thickness (cm) Transmission", "{} {}", 10),
        ("Thickness of PMMA (CM) Measured transmission", "{} {}", 10),
        ("PMMA 1.19 g/cm3 (mm),T", "{},{}", 1),
        ("Behind 2 cm of Al\nthickness,T", "{},{}", 1),
        ("Thickness in inches\nd,T", "{},{}", 25.4),
        ("thickness_um;T", "{};{}", 1e-3),
        ("thicknesscm,T", "{},{}", 10),
        ("Thickness (cm): 0 to 4\nd,T", "{},{}", 10),
        ("Distance (cm): 100\nd,T", "{},{}", 1),
        ("d/m,T", "{},{}", 1e3),
        ("d,T\n[cm],[-]", "{},{}", 10),
        ("d,T\ncm,", "{},{}", 10),
        (",ThicknessCm,T", "{2},{0},{1}", 10),
    ],
)
def test_wedge_units(saved, header, row, mm):
    rows = [row.format(2 * i, 0.5**i, i) for i in range(3)]
    thickness, transmission = read_wedge(saved("\n".join([header, *rows])), 1, None)
    assert thickness[0].tolist() == pytest.approx([0, 2 * mm, 4 * mm])
    assert transmission.tolist() == [1, 0.5, 0.25]


@pytest.mark.parametrize(
    "header", ["d (g/cm2),T", "d (0.1 mm),T", "T,d (mm)", "d (g/cm2) and T", "mm,-ln T"]
)
def test_wedges_that_hold_something_else(saved, header):
    with pytest.raises(ValueError, match=r"cannot read the unit|must be the transmission"):
        read_wedge(saved(f"{header}\n0,1\n2,0.5\n"), 1, None)


def test_a_wedge_of_two_materials_in_percent(saved):
    thickness, transmission = read_wedge(saved("PMMA [cm],Al [mm],T (%)\n1,2,50\n3,4,25"), 2, None)
    assert (thickness.tolist(), transmission.tolist()) == ([[10, 30], [2, 4]], [0.5, 0.25])


@pytest.mark.parametrize(
    "text",
    [
        "0\n7.5\n15\n",
        "0, 7.5, 15",
        "0\n7,5\n15\n",
        "0,0;7,5;15,0",
        "view,angle\n0,0\n1,7.5\n2,15\n",
        "1 0\n2 7,5\n3 15\n",
        "Angle (°);time\n0;3\n7,5;4\n15;9\n",
        f"theta [rad]\n0\n{math.pi / 24}\n{math.pi / 12}\n",
        f"# in radians\n0 {math.pi / 24} {math.pi / 12}\n",
    ],
)
def test_angles(saved, text):
    assert read_angles(saved(text)).tolist() == pytest.approx([0, 7.5, 15])


def test_commas_in_angles(saved):
    with pytest.warns(UserWarning, match="decimal marks"):
        assert read_angles(saved("-7,5\n-0,5\n15,05\n")).tolist() == [-7.5, -0.5, 15.05]
    path = saved("0,0\n1,2\n2,4\n")
    with pytest.raises(ValueError, match=":decimal-point or :decimal-comma"):
        read_angles(path)
    assert read_angles(f"{path}:decimal-point").tolist() == [0, 2, 4]
    assert read_angles(f"{path}:decimal-comma").tolist() == [0, 1.2, 2.4]


@pytest.mark.parametrize(
    ("text", "read", "message"),
    [
        ("0\n0.5\n1\n1.5\n2\n", read_angles, "in degrees"),
        ("20000 1\n30000 2\n", io.read_spectrum, "in eV"),
        ("20 1\n30 2\n", lambda path: io.read_attenuation(path, density=1), "in cm2/g"),
        ("20e3 1\n30e3 2\n40e3 -0.3\n", lambda path: io.read_spectrum(f"{path}:eV"), "MC-GPU"),
    ],
)
def test_guesses_are_announced(saved, text, read, message):
    with pytest.warns(UserWarning, match=message):
        read(saved(text))


def test_arrays_serve_as_tables(tmp_path):
    rows = np.array([[20.0, 1], [30, 3], [40, 2]])
    arrays = {"s": rows, "E": rows[:, 0], "N": rows[:, 1]}
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    np.savez(tmp_path / "a.npz", **arrays)
    np.save(tmp_path / "a.npy", rows)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["tube/s"], file["theta"] = rows, [0, math.pi]
        file["theta"].attrs["units"] = "rad"
    for name in ("a.mat:s", "a.mat:E,N", "a.npz:s", "a.npy", "a.h5:/tube/s"):
        spectrum = io.read_spectrum(tmp_path / name)
        assert [spectrum.energies.tolist(), spectrum.photons.tolist()] == rows.T.tolist()
        (table,) = parse_materials(f"{tmp_path / name}:1/mm:2.5")
        assert (table.density, table.attenuation(30.0).item()) == pytest.approx((2.5, 3))
        assert read_wedge(f"{tmp_path / name}:cm", 1, None)[0].tolist() == [[200, 300, 400]]
    assert read_angles(tmp_path / "a.h5:/theta").tolist() == pytest.approx([0, 180])
    assert read_angles(tmp_path / "a.mat:E").tolist() == [20, 30, 40]


def test_a_table_in_two_rows(saved):
    with pytest.warns(UserWarning, match="first of its 2 rows"):
        spectrum = io.read_spectrum(saved("20,30,40,50\n900,7,5,1\n"), column=1)
    assert spectrum.photons.tolist() == [900, 7, 5, 1]
    with pytest.raises(ValueError, match="first row or the first column"):
        io.read_spectrum(saved("20,30,40\n90,7,5\n"), column=1)


def test_a_measured_spectrum_is_not_shifted_by_a_negative_last_value(saved):
    with pytest.raises(ValueError, match="line 4: the number of photons is negative"):
        io.read_spectrum(saved("keV,counts\n20,100\n25,400\n30,-0.3\n"))


def test_photons_per_any_unit_of_energy(saved):
    path = saved("E (keV),photons/MeV\n20,1000\n22,1000\n26,1000\n")
    assert io.read_spectrum(path).photons.tolist() == pytest.approx([2, 3, 4])


@pytest.mark.parametrize(
    ("text", "advice", "choice", "photons"),
    [
        ("keV,80 kV,120 kV\n20,1,2\n30,4,3\n", ":HEADING", "120 kV", [2, 3]),
        ("20 5 7\n30 6 8\n", ":NUMBER", "2", [7, 8]),
        ("20;1,250\n30;2,500\n", ":decimal-comma", "decimal-comma", [1.25, 2.5]),
        ("E (J),N\n20,1\n30,2\n", ":keV", "keV", [1, 2]),
    ],
)
def test_advice_can_be_followed_without_python(saved, text, advice, choice, photons):
    with pytest.raises(ValueError, match=advice) as error:
        io.read_spectrum(saved(text))
    assert "=" not in str(error.value)
    assert io.read_spectrum(f"{saved(text)}:{choice}").photons.tolist() == photons


@pytest.mark.parametrize(
    "text",
    [
        "angle\n15-\n0\n15\n",
        "angle\nca. -15\n0\n15\n",
        "0\n10\n20°\n",
        "view,angle\n0,\n1,\n2,\n",
    ],
)
def test_damaged_angles_are_refused(saved, text):
    with pytest.raises(ValueError, match=r"line \d should hold|no angles"):
        read_angles(saved(text))


def test_a_wedge_with_its_transmission_first(saved):
    thickness, transmission = read_wedge(saved("Transmission,d (cm)\n1,0\n0.5,2\n"), 1, None)
    assert (thickness.tolist(), transmission.tolist()) == ([[0, 20]], [1, 0.5])


def test_toml_pasted_from_a_page(saved):
    text = 'a\xa0=\xa0"x\xa0y"'
    assert read_toml(Path(saved(text)), ["a"]).values == {"a": "x\xa0y"}
    for line, fix in [("a = “x”", "straight quotes"), ("a = 1,5", "points"), ("a = 2 mm", "units")]:
        with pytest.raises(ValueError, match=f"{line}.*{fix}"):
            read_toml(Path(saved(f"# title\n{line}\n")), ["a"])
