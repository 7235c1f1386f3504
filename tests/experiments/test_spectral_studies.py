"""The studies of Hu 2019 and of the quail, mostly in their quick forms."""

import math
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ctorch
import hu2019
import quail
from _trace import Trace
from ctorch import cli, io
from spectral_ct import chapter3, chapter4, scenes

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def pictures(monkeypatch):
    """What would be drawn, by the name of its file. Drawing takes longer than the studies."""
    drawn = {}
    for plot in ("plot_images", "plot_curves"):
        monkeypatch.setattr(
            f"ctorch.monitor.{plot}", lambda what, path, **_: drawn.update({Path(path).stem: what})
        )
    monkeypatch.setattr("ctorch.io.write_report", lambda path, *_, **__: path.write_text("report"))
    return drawn


def logged(run, tag):
    return [event.value for event in EventAccumulator(str(run)).Reload().Scalars(tag)]


def chapter(name, folder):
    return hu2019.main(["--out", str(folder), "--quick", "--chapter", name])[name]


def test_algebraic_methods_beat_backprojection_on_few_views(tmp_path):
    found = chapter("2", tmp_path)
    assert max(found["ART"]["error"], found["block ART"]["error"]) < found["FBP"]["error"] < 0.25


def test_interior_point_reaches_the_simplex_and_with_l1_the_object(tmp_path, pictures):
    found = chapter("3", tmp_path)
    runs = {name: row for name, row in found.items() if "°" in name}
    for name, row in runs.items():
        assert row["infeasibility"] < 1e-6
        # Figure 3.6: the objective falls by orders of magnitude, and levels off.
        values = pictures["chapter3_objective"][name]
        assert len(values) == 31 and values[-1] < min(1e-3 * values[0], values[-5])
        assert values[-1] > 0.9 * values[-2]
    printed, strong, sparse, narrow = (
        runs[name]["errors"]
        for name in (
            "180°, as printed",
            "180°, strong TV",
            "180°, strong TV and L1",
            "90°, strong TV and L1",
        )
    )
    assert sparse["calcium"] < 0.25 and sparse["adipose"] < 0.36
    assert sparse["calcium"] < narrow["calcium"] < 0.4
    assert printed["calcium"] < min(0.4, runs["90°, as printed"]["errors"]["calcium"])
    assert 1.5 * sparse["adipose"] < printed["adipose"] < strong["adipose"]
    assert found["best printed strength"] == 0.1


def test_the_printed_strength_weighs_plain_differences(tmp_path, monkeypatch):
    monkeypatch.setattr(chapter3, "NEWTON_STEPS", 0)
    scene = scenes.breast_tissues(24, 30, 180)
    plain, weighted = (chapter3.interior_point(scene, tmp_path, 1, w).result for w in (0, 1e4))
    down, right = (plain.x.diff(dim=d, append=plain.x.narrow(d, -1, 1)) for d in (1, 2))
    variation = down.hypot(right).sum().item()
    assert weighted.value - plain.value == pytest.approx(1e4 * variation, rel=0.03)


def test_gauss_newton_separates_the_plastics(tmp_path, pictures):
    found = chapter("4", tmp_path)
    early, means, full = (
        found[name] for name in ("Algorithm 2, 1e-12", "relative rule", "full spectrum")
    )
    assert max(means["errors"]["PMMA"], full["errors"]["PMMA"]) < 0.25
    assert full["errors"]["PVC"] < min(0.14, means["errors"]["PVC"])
    assert means["errors"]["PVC"] < 0.18 < early["errors"]["PVC"] < 0.35

    # Figure 4.7: at a minimum on the bounds, only the projected gradient vanishes.
    norms = pictures["chapter4_gradient"]["full spectrum"]
    assert norms["whole"][0] == pytest.approx(norms["projected"][0], rel=1e-3)
    assert 100 * norms["projected"][-1] < norms["whole"][-1] < 0.02 * norms["whole"][0]

    # Figure 4.1.
    numbers = found["condition numbers"]
    assert numbers["diagonal M₁"] < numbers["M₁ = I"] < numbers["none"] / 25
    for name, values in pictures["chapter4_eigenvalues"].items():
        assert len(values) == 512 and values[0] / values[-1] == pytest.approx(numbers[name])

    # Table 4.2: the saving comes from the scale of gᵀr, and costs accuracy.
    rows = found["absolute rule"]
    assert rows["diagonal M₁"]["first_product"] < 1e-8 * rows["none"]["first_product"]
    plain, preconditioned, rescaled = (row["1e-10"] for row in rows.values())
    for tight in (plain, rescaled):
        assert sum(tight["cg_iterations"]) > 20 * sum(preconditioned["cg_iterations"])
        assert tight["errors"][-1] < 0.8 * preconditioned["errors"][-1]
    fewest = found["equal error"]
    assert 1 < fewest["none"]["median"] / fewest["diagonal M₁"]["median"] < 4

    run = tmp_path / "runs" / "chapter4"
    assert logged(run / "full spectrum", "solver/gradient_norm") == pytest.approx(
        norms["projected"]
    )
    assert logged(run / "table" / "none, 1e-10", "error/relative")[1:] == pytest.approx(
        plain["errors"]
    )
    assert len(logged(run / "reconstruct", "objective/total")) > 10


def test_the_preconditioner_saves_threefold_at_the_size_of_table_4_2():
    scene = scenes.three_dots(64, 96)
    study = chapter4.ScaledProblem(scene, scene.at_mean_energies())

    def error(preconditioner, limit):
        trace = study.solve(preconditioner, 5, Trace(scene.truth), cg_tol=1e-12, max_cg=limit)
        return trace.errors[-1]

    assert max(error("diagonal M₁", 4), error("none", 12)) <= 0.23 < error("none", 10)


def test_preconditioned_fista_and_its_measures_of_quality(tmp_path, pictures):
    found = chapter("5", tmp_path)
    numbers, ours = found["condition numbers"], found["rank one"]
    assert numbers["rank one"] < numbers["Barber"] < numbers["none"] / 50
    errors = pictures["chapter5_preconditioners"]
    assert max(errors["rank one"][10], errors["Barber"][10]) < 0.3 < 0.7 < errors["none"][10]
    assert ours["errors"]["PMMA"] < 0.35 and ours["errors"]["PVC"] < 0.3

    # Figures 5.4 to 5.7. The start is zero, so its error is the truth.
    scene = scenes.fifty_spikes(32, 45)
    for name, truth in scene.images(scene.truth).items():
        mse, psnr, ssim = (pictures[f"chapter5_{kind}"][name] for kind in ("mse", "psnr", "ssim"))
        assert mse[0] == pytest.approx(truth.square().mean().item())
        assert mse[-1] == pytest.approx(mse[0] * ours["errors"][name] ** 2)
        assert psnr[-1] == pytest.approx(10 * math.log10(truth.max() ** 2 / mse[-1]))
        assert ssim[0] < 0.2 and 0.45 < ssim[-1] < 1
        run = tmp_path / "runs" / "chapter5" / "rank one" / name
        for tag, curve in {"mse": mse, "psnr": psnr, "ssim": ssim}.items():
            assert logged(run, f"error/{tag}") == pytest.approx(curve)
    norms = pictures["chapter5_gradient"]["rank one"]
    assert len(norms) == 41 and 0.5 * norms[-5] < norms[-1] < 0.01 * norms[0]


def test_two_steps_are_best_with_the_full_spectrum(tmp_path, pictures):
    found = chapter("6", tmp_path)
    best = found["two-step, reconstruct"]["errors"]
    assert best["PMMA"] < 0.1 and best["PVC"] < 0.21
    for material, error in best.items():
        assert error < found["two-step"]["errors"][material] < 0.4
    assert found["two-step, full spectrum"]["errors"]["PVC"] < found["two-step"]["errors"]["PVC"]
    assert found["coupled, weight 1000"]["errors"]["PVC"] < found["coupled"]["errors"]["PVC"] < 0.32

    # The coupled method's curves follow its weights, not its unknown z.
    scene = scenes.fifty_spikes(32, 45)
    for name in ("coupled", "coupled, weight 1000"):
        shown = torch.stack(list(pictures["chapter6"][name].values()))
        assert found[name]["errors"] == pytest.approx(scene.errors(shown))


def test_defaults_on_the_problem_of_chapter_4():
    scene = scenes.three_dots(128, 180)
    errors = scene.errors(ctorch.reconstruct(scene.model, scene.counts).x)
    assert errors["PMMA"] <= 0.05 and errors["PVC"] <= 0.10


def test_defaults_measure_iodine_and_gadolinium(tmp_path):
    found = hu2019.main(["--out", str(tmp_path), "--chapter", "k-edge"])["k-edge"]
    for agents in ([10, 0], [0, 10], [10, 10]):
        assert found["I {}, Gd {} mg/mL".format(*agents)] == pytest.approx(agents, abs=0.3)


def test_two_calibrated_voltages_predict_the_third(tmp_path, data_dir):
    found = quail.main(["--out", str(tmp_path), "--quick"])
    predicted = found["calibrated"]["odd views from the other two"].values()
    assert all(e < 0.04 * signal for e, signal in zip(predicted, found["signal"], strict=True))

    scans = [
        data_dir / f"quail/QuailChestPhantomA{v}_ct_project_2d.mat" for v in ("Low", "Mid", "High")
    ]
    tubes = [tmp_path / f"{kvp}kV.json" for kvp in (50, 80, 120)]
    words = ["reconstruct", *scans, "--material", *quail.MATERIALS, "--calibration", *tubes]
    words += ["--bin", 8, "--views", "0:720:12", "--max-iter", 30, "--out", tmp_path / "command"]
    assert cli.main([str(word) for word in words]) == 0
    tissue, bone = io.read_maps(tmp_path / "command" / "maps.h5").values
    assert tissue[tissue > 0.5].median() == pytest.approx(1, abs=0.05)
    # The bones are far thinner than these voxels of 1 mm.
    assert bone.max() > 0.1 and bone[tissue > 0.5].median() < 0.02
