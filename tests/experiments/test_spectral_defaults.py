"""The spectral defaults keep their documented accuracy on phantoms that did not choose them."""

import pytest

import ctorch
import spectral_defaults

pytestmark = pytest.mark.slow


def test_the_truth_reads_as_itself():
    scene, inserts = spectral_defaults.contrast_agents(5)
    for row in spectral_defaults.readings(scene, inserts, scene.truth):
        # The smallest inserts' cores reach into their partial volume.
        assert row["error"] == pytest.approx(0, abs=0.01 if row["diameter"] < 10 else 1e-4)
        assert row["other_agent"] == 0


def test_the_defaults_on_random_scans(tmp_path):
    found = spectral_defaults.main(["--out", str(tmp_path), "--quick"])
    for kind, worst in {"two materials": 0.09, "contrast agents": 0.11}.items():
        assert found[kind]["default"]["most"] < min(worst, found[kind]["ray by ray"]["least"])


def test_the_concentrations_that_the_manual_reports():
    rows = []
    for seed in spectral_defaults.SEEDS:
        scene, inserts = spectral_defaults.contrast_agents(seed)
        weights = ctorch.reconstruct(scene.model, scene.counts).x
        rows += spectral_defaults.readings(scene, inserts, weights)
    found = spectral_defaults.insert_errors(rows)
    reported = {"30 mm": (0.016, 0.13), "15 mm": (0.029, 0.19), "8 mm": (0.069, 0.45)}
    for diameter, (median, worst) in reported.items():
        assert found[diameter]["size_of_error"]["median"] < 1.15 * median
        assert found[diameter]["size_of_error"]["most"] < 1.15 * worst
        assert found[diameter]["other_agent"]["median"] < 0.1
