import json
from pathlib import Path

import pytest
import torch

from ctorch import io
from ctorch.methods import Calibration
from ctorch.physics import Spectrum

SAMPLE = Path(__file__).parent / "samples" / "calibration-v1.json"


def test_version_1_is_still_read():
    read = io.read_calibration(SAMPLE)
    assert (read.background, read.air_level, read.kvp, read.misfit) == (0.05, 0.015, 45, 0.003)
    assert read.spectrum.energies.tolist() == [20, 30, 40]
    assert read.spectrum.photons.tolist() == [0.25, 0.5, 0.25]


def test_every_digit_survives_and_nothing_is_overwritten(tmp_path):
    spectrum = Spectrum([10 / 3, 20], torch.rand(2, dtype=torch.float64))
    io.write_calibration(tmp_path / "c.json", Calibration(spectrum, background=1 / 7))
    with pytest.raises(FileExistsError):
        io.write_calibration(tmp_path / "c.json", Calibration(spectrum))
    read = io.read_calibration(tmp_path / "c.json")
    assert (read.background, read.kvp) == (1 / 7, None)
    assert torch.equal(read.spectrum.energies, spectrum.energies)
    assert torch.equal(read.spectrum.photons, spectrum.photons)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version is 2"),
        ({"format": None}, "expected a ctorch calibration"),
        ({"backgrund": 0}, "unknown key 'backgrund'"),
        ({"air_level": None}, "'air_level' is missing"),
        ({"background": "5 %"}, "background must be a number"),
        ({"background": 5}, "background must be from 0 to below 1, got 5"),
        ({"signal": [1, 2]}, "each of 3 energies"),
    ],
)
def test_a_wrong_file_is_refused_by_name(tmp_path, change, message):
    (tmp_path / "c.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ValueError, match=f"c.json: .*{message}"):
        io.read_calibration(tmp_path / "c.json")


def test_a_file_cut_short_is_refused(tmp_path):
    (tmp_path / "c.json").write_bytes(SAMPLE.read_bytes()[:90])
    with pytest.raises(ValueError, match="damaged"):
        io.read_calibration(tmp_path / "c.json")
