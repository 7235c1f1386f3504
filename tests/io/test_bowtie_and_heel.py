"""Bowties and the heel effect, from a description to a reconstruction."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from ctorch import Grid, geometry, io, physics
from ctorch.io.heel import heel_thickness
from ctorch.physics.databases import tube_model

SAMPLE = Path(__file__).parent / "samples" / "scan-v2.h5"
CONE = """
[geometry]
type = "cone_beam"
angles_deg = { first = 0, step = 60, count = 6 }
detector_shape = [4, 8]
pixel_size = 6
source_to_axis = 200
source_to_detector = 400
"""
HEEL = "heel = { anode_angle_deg = 7, anode_side = 'first_row' }"


def describe(folder, tube, data="", order=(0, 1, 2)):
    np.save(folder / "p.npy", np.full((6, 4, 8), 50.0).transpose(order))
    (folder / "s.toml").write_text(
        f"[data]\nprojections = 'p.npy'\nflats = 100\n{data}\n{CONE}\n[tube]\n{tube}"
    )
    return folder / "s.toml"


def sample_scan():
    panel = geometry.cone_beam(
        angles_deg=[0, 200, 400],
        detector_shape=(2, 4),
        pixel_size=20.0,
        source_to_axis=100.0,
        source_to_detector=200.0,
        pitch=9.0,
        detector="curved",
    )
    filters = {"Al": [3.0, 0.5, 0.0, 2.0], "W": torch.arange(6.0).reshape(3, 2, 1) / -1024}
    data = torch.arange(24.0).reshape(3, 2, 4)
    return io.Scan(data, panel, tube=io.Tube(kvp=80), filtration=filters, grid=Grid((2, 3, 3)))


def test_the_frozen_sample_is_still_read():
    found, expected = io.read_scan(SAMPLE), sample_scan()
    torch.testing.assert_close(found.geometry.pixel_centers(), expected.geometry.pixel_centers())
    torch.testing.assert_close((found.data, found.filtration), (expected.data, expected.filtration))


@pytest.mark.parametrize("shape", [(8,), (4, 8), (6, 4, 8)])
def test_a_bowtie_follows_its_pixels(tmp_path, shape):
    thickness = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    np.save(tmp_path / "b.npy", thickness.numpy().T)
    axes = "axes = ['cols', 'rows', 'views']"
    path = describe(tmp_path, "kvp = 80\nbowtie = { Al = 'b.npy' }", axes, (2, 1, 0))
    io.write_scan(tmp_path / "s.h5", scan := io.read_scan(path))
    window = {"rows": slice(1, 4), "cols": slice(1, 8), "binning": 2}
    expected = torch.nn.functional.avg_pool2d(thickness.expand(6, 4, 8)[1::2, 1:, 1:], 2)
    parts = [io.read_scan(f, views=slice(1, 6, 2), **window) for f in (path, tmp_path / "s.h5")]
    for part in (*parts, scan[1::2].reduced(**window)):
        torch.testing.assert_close(part.filtration["Al"].expand_as(expected), expected)


def test_a_bowtie_of_the_anodes_metal_adds_to_the_heel(tmp_path):
    def tungsten(tube):
        return io.read_scan(describe(tmp_path, f"kvp = 120\n{tube}")).filtration["W"]

    bowtie = "bowtie = { W = [0.04, 0.02, 0.01, 0, 0, 0.01, 0.02, 0.04] }"
    torch.testing.assert_close(tungsten(f"{bowtie}\n{HEEL}"), tungsten(bowtie) + tungsten(HEEL))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kvp", "filters", "angle", "side"),
    [(120, {"Al": 3.0}, 7, "last_row"), (28, {"Al": 0.7}, 16, "first_col")],
)
def test_the_heel_effect_is_spekpys(kvp, filters, angle, side):
    panel = geometry.cone_beam(
        angles_deg=[0, 77],
        detector_shape=(3, 3),
        pixel_size=10.0 * angle,
        source_to_axis=500.0,
        source_to_detector=1000.0,
    )
    tube = io.Tube(kvp=kvp, filters=filters)
    nominal, thickness = tube.spectrum(), heel_thickness(panel, tube, angle, side)[0]
    thickness = thickness if side == "last_row" else thickness.T.flip(0)
    means, exact = [], tube_model()(kvp=kvp, th=angle, dk=0.5).filter("Al", filters["Al"])
    for step in (-1, 0, 1):  # towards the anode, which is SpekPy's negative x
        means.append(exact.get_emean(x=-step * angle, z=100))
        depth = physics.material("W").attenuation(nominal.energies) * thickness[step + 1, 1]
        found = physics.Spectrum(nominal.energies, nominal.photons * (-depth).exp())
        assert found.mean_energy == pytest.approx(means[-1], rel=0.005)
    assert means[2] > 1.015 * means[0]


@pytest.mark.slow
def test_simulation_and_model_agree_and_count_the_filter_once(tmp_path):
    bowtie = "bowtie = { Al = [20, 9, 3, 0, 0, 3, 9, 20] }"
    path = describe(tmp_path, f"kvp = 120\nfilters = {{ Al = 3 }}\n{bowtie}\n{HEEL}")
    water = io.Maps(torch.ones(1, 4, 8, 8), Grid((4, 8, 8), 3.0), names=["water"])
    scan = io.simulate_xray(water, path, seed=None)[0]
    assert scan.flat.mean().item() == pytest.approx(1e5)
    assert scan.flat[0, 0, 0, 0] < 0.5 * scan.flat[0, 0, 0, 3] < 0.5 * scan.flat[0, 0, 3, 3]
    bare = replace(scan[1::2], filtration=None)
    for scans in ([scan], [scan, scan], [scan[::2], scan[1::2]], [scan[::2], scan.binned(1)[1:2]]):
        measured = io.measurement(scans)
        residuals = torch.stack(list(measured.residuals(water.values).values()))
        # NaN marks the views that a scan did not take, and only those.
        assert (residuals.abs() < 1e-5).sum() == sum(each.data.numel() for each in scans)
    first, second = io.measurement([scan[::2], bare]).residuals(water.values).values()
    assert (first.abs() < 1e-5).sum() == scan[::2].data.numel() and (second.abs() > 0.01).any()
    with pytest.raises(ValueError, match="same bowtie"):
        io.measurement([scan[1::2], bare])
    with pytest.warns(UserWarning, match="heel effect stays"):
        scan.with_beam(kvp=100)
    with pytest.raises(ValueError, match="one spectrum to all rays"):
        io.fit_calibration(scan, ["water"])


@pytest.mark.slow
def test_ignoring_a_bowtie_leaves_an_error():
    """A water cylinder of 200 mm at 80 kV, from closed-form chords and a dense spectral sum."""
    panel = geometry.fan_beam(
        angles_deg=range(0, 360, 4),
        detector_shape=(80,),
        pixel_size=6.0,
        source_to_axis=500.0,
        source_to_detector=1000.0,
        detector="curved",
    )
    miss = 500 * torch.sin(0.006 * (torch.arange(80.0, dtype=torch.float64) - 39.5))
    chords, bowtie = 2 * (100**2 - miss**2).clamp(0).sqrt(), 25 * (miss / 120) ** 2
    tube = io.Tube(kvp=80, filters={"Al": 3.0})
    energies, photons = tube.spectrum().energies, tube.spectrum().photons
    water, aluminium = physics.attenuation_table(["water", "Al"], energies).T[..., None]
    signal = (energies * photons)[:, None] * (-aluminium * bowtie).exp()
    counts, flat = (signal * (-water * chords).exp()).sum(0), signal.sum(0)
    grid = Grid((48, 48), 5.0)
    scan = io.Scan(counts.float().repeat(90, 1), panel, flat=flat.float(), tube=tube, grid=grid)
    radius = torch.hypot(*torch.meshgrid(*grid.axes(), indexing="ij"))
    errors = []
    for filters in ({"Al": bowtie}, None):
        measured = io.measurement(replace(scan, filtration=filters), ["water"])
        x = measured.reconstruct(penalty=None, max_iter=30).x[0]
        errors.append([x[ring].mean() - 1 for ring in (radius < 30, (radius - 80).abs() < 8)])
    assert all(abs(error) < 0.005 for error in errors[0]) and errors[1][1] < -0.04


@pytest.mark.parametrize(
    ("tube", "message"),
    [
        ("bowtie = { Al = [1, 2] }", r"tube.bowtie.Al must give .* got shape \(2,\)"),
        ("bowtie = { Al = [1, 2, 1, 1, 1, 1, 1, -1] }", "tube.bowtie.Al must be zero or positive"),
        (HEEL, "tube.kvp"),
        (f"kvp = 120\n{HEEL.replace('7', '1')}", "shadow the detector's first_row"),
        (f"kvp = 120\n{HEEL.replace('first_row', 'top')}", "anode_side.*top"),
    ],
)
def test_bad_descriptions_are_named(tmp_path, tube, message):
    with pytest.raises(ValueError, match=message):
        io.read_scan(describe(tmp_path, tube))
