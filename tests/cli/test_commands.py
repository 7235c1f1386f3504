import json
import shlex
import subprocess
import sys

import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

from ctorch import Grid, io, monitor, phantoms, physics
from ctorch.methods import Calibration

QUICK = ("--quiet", "--strength", "1", "--max-iter", "40")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_help_and_usage_errors_load_no_heavy_library():
    script = """if True:
        import contextlib, sys
        from ctorch.cli import main
        for words in "--help", "reconstruct", *(f"{c} -h" for c in sys.argv[1:]):
            with contextlib.suppress(SystemExit):
                main(words.split())
        assert not {"torch", "numpy"} & sys.modules.keys()"""
    commands = ["demo", "simulate", "reconstruct", "calibrate", "info"]
    done = subprocess.run([sys.executable, "-c", script, *commands], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--resume" in done.stdout


def test_demo_halves_the_error(tmp_path, ctorch_command):
    assert ctorch_command("demo", "--out", tmp_path)[0] == 0
    maps = io.read_maps(tmp_path / "maps.h5")
    truth = phantoms.breast(maps.grid)
    assert (maps.names, truth.shape) == (("adipose", "glandular"), (2, 11, 128, 128))
    error = monitor.relative_error(maps.values, truth)
    assert summary(tmp_path)["error"] == pytest.approx(error, rel=0.01)
    assert error <= summary(tmp_path)["start_error"] / 2
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert "<h2>Residuals</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert list(tmp_path.glob("tensorboard/events.*"))


@pytest.mark.usefixtures("no_pictures")
class TestReconstruct:
    def test_measured_disc_matches_the_published_segmentation(
        self, data_dir, tmp_path, ctorch_command
    ):
        scan = data_dir / "htc2022/htc2022_ta_full.mat"
        words = ("--material", "pmma", "--views", "::6", "--quiet", "--max-iter", "10")
        assert ctorch_command("reconstruct", scan, "--out", tmp_path, *words) == (0, "")
        image = io.read_maps(tmp_path / "maps.h5").values[0].flip(0)
        published = scipy.io.loadmat(scan.with_stem(scan.stem + "_recon_fbp_seg"))[
            "reconFullFbpSeg"
        ]
        segmented = image > monitor.otsu_threshold(image)
        assert monitor.matthews_correlation(segmented, torch.tensor(published) > 0) >= 0.98

    def test_simulated_scan_and_a_repeat_from_the_stored_command(
        self, small, tmp_path, ctorch_command
    ):
        words = ("--truth", small / "truth.h5", "--format", "nifti", "tiff", *QUICK)
        assert ctorch_command("reconstruct", small / "scan.h5", "--out", tmp_path, *words) == (
            0,
            "",
        )
        maps = io.read_maps(tmp_path / "maps.h5")
        assert summary(tmp_path)["error"] < 0.2
        assert np.array_equal(tifffile.imread(tmp_path / "maps.tif"), maps.values[0])
        assert nibabel.load(tmp_path / "maps.nii.gz").header.get_zooms()[:2] == (1.5, 1.5)
        assert not (tmp_path / "checkpoint.pt").exists()

        assert ctorch_command(*shlex.split(maps.settings["command"])[1:], "--overwrite")[0] == 0
        assert torch.equal(io.read_maps(tmp_path / "maps.h5").values, maps.values)

    def test_two_scans_on_different_views_give_two_materials(self, small, tmp_path, ctorch_command):
        grid = Grid((12, 12), 3.0)
        parts = [(phantoms.Ellipsoid((0, 0), 15), (1, 0)), (phantoms.Box((0, 3), 12), (0, 1))]
        truth = io.Maps(phantoms.draw(grid, parts), grid, names=("water", "bone"))
        io.write_maps(tmp_path / "truth.h5", truth)
        for name, first, tube in (("low", 0, "25,1\n35,1"), ("high", 5, "70,1\n90,1")):
            text = (small / "scanner.toml").read_text().replace("first = 0", f"first = {first}")
            (tmp_path / "scanner.toml").write_text(text)
            (tmp_path / "tube.csv").write_text(tube)
            words = ("--scanner", tmp_path / "scanner.toml", "--photons", "1e7")
            ctorch_command(
                "simulate", tmp_path / "truth.h5", "--out", tmp_path / f"{name}.h5", *words
            )
        scans, words = (
            (tmp_path / "low.h5", tmp_path / "high.h5"),
            ("--shape", 12, "--unit", "mg/mL"),
        )
        assert ctorch_command("reconstruct", *scans, "--out", tmp_path, *words, *QUICK[:3]) == (
            0,
            "",
        )
        water, bone = io.read_maps(tmp_path / "maps.h5").values
        assert water[6, 3].item() == pytest.approx(1000, rel=0.03)
        assert bone[6, 6].item() == pytest.approx(1000 * physics.material("bone").density, rel=0.03)
        assert len(summary(tmp_path)["rms_residual"]) == 2

    def test_a_calibration_replaces_the_nominal_beam(self, small, tmp_path, ctorch_command):
        scan = io.read_scan(small / "scan.h5")
        spectrum = physics.Spectrum(scan.energies, scan.response[:, 0])
        io.write_calibration(tmp_path / "c.json", Calibration(spectrum, background=0.2))
        hazy = 0.8 * scan.transmission() + 0.2
        io.write_scan(
            tmp_path / "a.h5", io.Scan(hazy, scan.geometry, quantity="transmission", grid=scan.grid)
        )
        words = ("--material", "water", "--calibration", tmp_path / "c.json", *QUICK)
        assert ctorch_command("reconstruct", tmp_path / "a.h5", "--out", tmp_path, *words) == (
            0,
            "",
        )
        found, truth = (
            io.read_maps(path).values for path in (tmp_path / "maps.h5", small / "truth.h5")
        )
        assert found.mean().item() == pytest.approx(truth.mean().item(), rel=0.02)

    def test_tiff_frames_cropped_binned_and_shifted(self, tmp_path, ctorch_command):
        # A cylinder of radius 6 and 0.05/mm, seen by a detector that is 2 mm off the axis.
        across = np.arange(40) - 19.5 + 2
        chords = 2 * np.sqrt(np.clip(36 - across**2, 0, None))
        frames = np.broadcast_to(5000 * np.exp(-0.05 * chords), (30, 6, 40)).astype(np.uint16)
        tifffile.imwrite(tmp_path / "a.tif", frames)
        (tmp_path / "a.toml").write_text(
            "data.projections = 'a.tif'\n[geometry]\ntype = 'parallel_beam'\npixel_size = 1\n"
            "angles_deg = { first = 0, step = 6 }"
        )
        words = ("--rows", "2:6", "--bin", 2, "--detector-offset", 2, *QUICK)
        status, message = ctorch_command("reconstruct", tmp_path, "--out", tmp_path / "out", *words)
        assert status == 0 and "no flat field" in message
        maps = io.read_maps(tmp_path / "out/maps.h5")
        assert (maps.grid, maps.unit) == (Grid((2, 20, 20), 2.0, (1, 0, 0)), "1/mm")
        assert maps.values[0, :, 9:11, 9:11].mean().item() == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("nothing.h5", 1, "nothing.h5: no such file"),
        ("truth.h5", 1, "expected a ctorch scan file, got a ctorch maps file"),
        ("scan.h5 --material watter", 1, "did you mean 'water'"),
        ("scan.h5 --material water water", 1, "named once"),
        ("scan.h5 --material tube.csv", 1, "density"),
        ("scan.h5 --voxel-size -1", 2, "must be a positive number, got '-1'"),
        ("scan.h5 --shape 8 8 8", 1, "--shape must be one number or 2"),
        ("scan.h5 --shape 1000000", 1, "GB, and the limit is"),
        ("scan.h5 --views 99:", 1, "no view is left"),
        ("scan.h5 --penalty tw", 1, "penalty must be one of"),
        ("scan.h5 --anode Mo", 1, "give --kvp"),
        ("scan.h5 --background 1", 1, "--background does not apply to an X-ray scan"),
        ("scan.h5 --device abacus", 1, "cannot use the device"),
        ("scan.h5 --center 1e5", 1, "no ray"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(
    small, tmp_path, monkeypatch, ctorch_command, words, status, message
):
    monkeypatch.chdir(small)
    found, text = ctorch_command("reconstruct", *words.split(), "--out", tmp_path)
    assert found == status and message in text.splitlines()[-1] and "Traceback" not in text
    assert not list(tmp_path.iterdir())


def test_nan_is_refused_with_its_position(small, tmp_path, ctorch_command):
    scan = io.read_scan(small / "scan.h5")
    scan.data[0, 3, 7] = torch.nan
    io.write_scan(tmp_path / "a.h5", scan)
    status, message = ctorch_command("reconstruct", tmp_path / "a.h5", "--out", tmp_path)
    assert status == 1 and "nan at (0, 3, 7)" in message


def test_simulate_is_seeded_and_overwrites_only_when_asked(small, tmp_path, ctorch_command):
    words = ("simulate", "shepp-logan", "--scanner", small / "scan.h5", "--out", tmp_path / "a.h5")
    scans = []
    for more in ([], ["--seed", 1], ["--noise", "none"]):
        assert ctorch_command(*words, "--photons", "1e6", "--overwrite", *more)[0] == 0
        scans.append(io.read_scan(tmp_path / "a.h5").data)
    assert torch.equal(scans[0], io.read_scan(small / "scan.h5").data)
    assert not torch.equal(scans[0], scans[1])
    assert ((scans[1] - scans[2]) ** 2 / scans[2]).mean().item() == pytest.approx(1, abs=0.1)
    status, message = ctorch_command(*words)
    assert status == 1 and "already exists" in message
