"""A measured breast's density rests on its scatter and its tissues' tables, so both are told."""

from dataclasses import replace

import pytest
import torch

import ctorch
from ctorch import geometry, io, physics
from ctorch.cli import main

TISSUES = ["adipose", "glandular"]
WARNING = "scatter is not modelled"


@pytest.fixture(scope="module")
def simulated():
    sweep = geometry.tomosynthesis(
        angles_deg=[-10, 0, 10], detector_shape=(12, 16), pixel_size=2.0, source_to_detector=650.0
    )
    grid = ctorch.Grid((3, 8, 8), spacing=2.0, center=(3.0, 0.0, 0.0))
    scanner = io.Scan(torch.zeros(sweep.shape), sweep, tube=io.Tube(kvp=28), grid=grid)
    return io.simulate_xray("breast", scanner)[0]


def warns(scan, materials=TISSUES, about=WARNING, **options):
    measured = io.measurement(scan, materials, skip="all", **options)
    return any(about in text for text in measured.warnings)


@pytest.mark.filterwarnings("ignore")
def test_only_a_breast_from_a_foreign_file_is_warned_of(simulated, tmp_path):
    in_memory = replace(simulated, notes={})
    io.write_scan(tmp_path / "measured.h5", in_memory)
    io.write_scan(tmp_path / "simulated.h5", simulated)
    measured = io.read_scan(tmp_path / "measured.h5")
    assert warns(measured) and warns(measured[:2].reduced(binning=2))
    assert not warns(measured, ["water"])
    assert not warns(in_memory)
    assert not warns(io.read_scan(tmp_path / "simulated.h5"))


@pytest.mark.filterwarnings("ignore")
def test_the_usual_glandular_table_is_announced(simulated, tmp_path):
    io.write_scan(tmp_path / "scan.h5", replace(simulated, notes={}))
    measured = io.read_scan(tmp_path / "scan.h5")
    assert warns(measured, about="ICRU") and warns(measured, TISSUES[::-1], about="ICRU")
    assert not warns(measured, ["adipose", physics.material("glandular", 1.1)], about="ICRU")
    assert not warns(simulated, about="ICRU")


def test_the_command_names_the_flag(simulated, tmp_path, capsys):
    io.write_scan(tmp_path / "scan.h5", replace(simulated, notes={}))
    words = ["reconstruct", tmp_path / "scan.h5", "--max-iter", 0, "--skip", "all", "--quiet"]
    assert main([*map(str, words), "--out", str(tmp_path / "out")]) == 0
    assert "give --scatter auto unless" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
def test_modelled_scatter_is_not_warned_of(simulated, tmp_path, monkeypatch):
    # Tracing photons takes seconds, and has its own tests.
    monkeypatch.setattr("ctorch.io.fit.scatter_in", lambda scans, said, *_: (scans, (), said))
    io.write_scan(tmp_path / "scan.h5", replace(simulated, notes={}))
    assert not warns(io.read_scan(tmp_path / "scan.h5"), scatter="auto")
