"""No command writes over its input, deletes a log, or shares its folder."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from ctorch import Grid, io

pytestmark = pytest.mark.usefixtures("no_pictures", "in_a_copy")
QUICK = "--quiet", "--max-iter", 1, "--strength", 1


@pytest.fixture
def in_a_copy(small, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(small, tmp_path / "copy"))


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("reconstruct scan.h5 --truth o/maps.h5 --out o", "o/maps.h5"),
        ("reconstruct scan.h5 --support o/maps.h5:values --out o", "o/maps.h5"),
        ("reconstruct symbolic.h5 --out o", "o/maps.h5"),
        ("reconstruct hard.h5 --out o", "o/maps.h5"),
        ("reconstruct described --out o", "o/maps.h5"),
        ("reconstruct scan.h5 --truth other.hv --out o", "o/maps.v"),
        ("simulate truth.h5 --scanner scanner.toml --out new.h5 --truth truth.h5", "truth.h5"),
        ("simulate breast --scanner scanner.toml --out tube.csv", "tube.csv"),
        ("simulate breast --scanner external.h5 --out scan.h5", "scan.h5"),
        ("simulate breast --scanner virtual.h5 --out scan.h5", "scan.h5"),
        ("simulate o/maps.hv --template other.hs --out sinogram.hs", "sinogram.s"),
        ("calibrate tube.csv --material pmma --out tube.csv", "tube.csv"),
        ("calibrate scan.h5 --material tube.csv:1.2 --out tube.csv", "tube.csv"),
    ],
)
def test_an_input_is_never_written_over(line, file, ctorch_command):
    io.write_interfile_image("o/maps.hv", torch.ones(2, 3, 3), Grid((2, 3, 3)))
    shutil.copy("truth.h5", "o/maps.h5")
    os.symlink("o/maps.h5", "symbolic.h5")
    os.link("o/maps.h5", "hard.h5")
    Path("described").mkdir()
    Path("described/scan.toml").write_text('[data]\nprojections = "../o/maps.h5:values"')
    Path("other.hv").write_text("!INTERFILE :=\nname of data file := o/maps.v\n")
    Path("other.hs").write_text("!INTERFILE :=\r\nname of data file := sinogram.s\r\n")
    Path("sinogram.s").write_text("counts")
    with h5py.File("external.h5", "w") as external, h5py.File("virtual.h5", "w") as virtual:
        external["exchange/data"] = h5py.ExternalLink("scan.h5", "data")
        layout = h5py.VirtualLayout((36, 48), np.float32)
        layout[:] = h5py.VirtualSource("scan.h5", "data", (36, 48))
        virtual.create_virtual_dataset("data", layout)
    before = Path(file).read_bytes()
    status, message = ctorch_command(*line.split(), "--overwrite")
    assert status == 1 and f"{file} is an input" in message
    assert Path(file).read_bytes() == before


def test_results_may_lie_beside_the_input_and_a_log(ctorch_command):
    Path("tensorboard").mkdir()
    (log := Path("tensorboard/events.out.tfevents.1.training")).write_text("mine")
    for more in ([], ["--overwrite"]):
        assert ctorch_command("reconstruct", "scan.h5", "--out", ".", *QUICK, *more) == (0, "")
        assert log.read_text() == "mine"
    with pytest.raises(FileExistsError, match="is an input"):
        measured = io.measurement(io.read_scan("scan.h5"))
        io.reconstruct_to_folder(measured, ".", truth="maps.h5", overwrite=True)


def test_the_folder_is_locked_before_the_scan_is_read(ctorch_command, monkeypatch):
    scan = io.read_scan("scan.h5")

    def read_while_python_tries(*_, **__):
        with pytest.raises(FileExistsError, match="another run is using"):
            io.reconstruct_to_folder(io.measurement(scan), Path("o").absolute(), overwrite=True)
        return tried.append(True) or scan

    tried = []
    monkeypatch.setattr(io, "read_scan", read_while_python_tries)
    assert ctorch_command("reconstruct", "scan.h5", "--out", "o", *QUICK) == (0, "")
    assert tried and not list(Path("o").glob(".*"))


def test_the_truth_is_converted_from_its_unit():
    measured = io.measurement(io.read_scan("scan.h5"), "water:1.25")
    result, grid = measured.reconstruct(max_iter=0, strength=1), measured.grid

    def error(scale, unit):
        truth = io.Maps(scale * result.x, grid, names=measured.names, unit=unit)
        return measured.summary(result, truth=truth)["error"]

    for scale, unit in ((1, "fraction"), (1.25, "g/cm3"), (1250, "mg/mL")):
        assert error(scale, unit) < 1e-6
    with pytest.raises(ValueError, match="must be in fraction or g/cm3 or mg/mL, got 1/mm"):
        error(1, "1/mm")
