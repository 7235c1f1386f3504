import numpy as np
import pytest
import scipy.io
import torch

import _helsinki
import calibration
import limited_angle
from ctorch import monitor
from short_arcs import scanner

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("data_dir")]


def test_calibration_removes_cupping_and_gives_the_density_of_unseen_discs(tmp_path):
    results = calibration.main(["--out", str(tmp_path), "--quick"])
    assert results["rim over centre"]["linear model"] == pytest.approx(1.30, abs=0.02)
    assert results["rim over centre"]["calibrated"] == pytest.approx(1, abs=0.02)
    for name, error in {"ta": 0.03, "tb": 0.03, "tc": 0.055, "td": 0.055}.items():
        assert results[f"density of {name}"]["calibrated"] == pytest.approx(1.19, rel=error)


def test_the_network_beats_the_priors_which_beat_tv_and_fbp(tmp_path):
    scores = limited_angle.main(["--out", str(tmp_path), "--quick"])["ta 60°"]
    assert scores["FBP"] < scores["TV"] < [0.95] < scores["priors"] < scores["network"]


def test_a_measured_file_of_30_degrees_is_segmented(tmp_path, data_dir):
    whole = scipy.io.loadmat(data_dir / "htc2022/htc2022_tb_full.mat", simplify_cells=True)
    struct, views = whole["CtDataFull"], slice(415, 476)
    struct["sinogram"] = struct["sinogram"][views]
    struct["parameters"]["angles"] = struct["parameters"]["angles"][views]
    scipy.io.savemat(tmp_path / "tb.mat", {"CtDataLimited": struct})
    limited_angle.main(["--scan", str(tmp_path / "tb.mat"), "--out", str(tmp_path)])
    mask = np.load(tmp_path / "tb.npy")
    assert monitor.matthews_correlation(mask, _helsinki.segmentation("tb")) > 0.9


def test_the_committed_calibration_is_that_of_the_solid_disc():
    readings = torch.linspace(0.11, 1, 50)
    committed, fitted = scanner.calibration(), _helsinki.calibration()
    difference = committed.thickness(readings, "pmma") - fitted.thickness(readings, "pmma")
    assert difference.abs().max() < 0.05
