import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import default_collate

import _tuned_tv
import learn_strength
import train_unrolled

pytestmark = pytest.mark.slow
SAMPLES = Path(__file__).with_name("samples")


def test_training_improves_on_unseen_phantoms(tmp_path):
    results = train_unrolled.main(["--out", str(tmp_path), "--quick"])
    untrained, scans = train_unrolled.prepare(train_unrolled.QUICK)
    counts, truth = default_collate(list(scans(2, seed=train_unrolled.TEST_SEED)))
    assert results["network"]["psnr"] > train_unrolled.psnr(untrained(counts), truth).mean() + 2
    assert results["network"]["projections"] == 2 * train_unrolled.QUICK.layers
    assert (tmp_path / "comparison.png").exists() and any((tmp_path / "tensorboard").iterdir())
    assert torch.load(tmp_path / "checkpoint.pt")["updates"] == train_unrolled.QUICK.updates
    with pytest.raises(SystemExit, match="a run of another size"):
        train_unrolled.train(untrained, [], [], train_unrolled.FULL, tmp_path)


def test_the_trained_network_beats_tv_that_knows_of_the_displaced_water(tmp_path):
    """The sample is the network of `--updates 4000`, with its U-Nets rounded to float16."""
    network, scans = train_unrolled.prepare(train_unrolled.FULL)
    network.load_state_dict(torch.load(SAMPLES / "unrolled-4000-updates.pt"))
    counts, truth = default_collate(list(scans(5, seed=train_unrolled.TEST_SEED)))
    tuned = _tuned_tv.Settings(-3.14, -2.35, -5.75, 0.22, 0.88)
    found = train_unrolled.compare(network, counts, truth, tuned, tmp_path / "picture.png")
    assert found["gain_db"]["median"] > 1.5 and found["gain_db"]["least"] > 0.4
    assert 15 * found["network"]["projections"] < found["tv"]["projections"]

    squares = (network(counts).detach().numpy() - truth.numpy()) ** 2
    decibels = -10 * np.log10(squares.mean(axis=(2, 3))).mean(axis=1)
    assert found["network"]["psnr"] == pytest.approx(np.median(decibels), abs=0.01)
    # The gain must not come from a weak baseline.
    assert found["tv"]["psnr"] > 34


def test_the_learned_strength_is_as_good_as_a_searched_one(tmp_path):
    results = learn_strength.main(["--out", str(tmp_path), "--quick"])
    assert results["learned"]["psnr"] > results["best_on_grid"]["psnr"] - 0.1
    assert results["learned"]["psnr"] > results["start"]["psnr"] + 0.5


def test_too_few_updates_are_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        train_unrolled.main(["--out", str(tmp_path), "--updates", "0"])
    assert "--updates must be at least 16, got 0" in capsys.readouterr().err


def test_a_training_checkpoint_of_version_1_resumes(tmp_path):
    size = train_unrolled.QUICK._replace(
        pixels=8, views=6, layers=1, width=2, updates=4, save_every=2
    )
    shutil.copy(SAMPLES / "training-v1.pt", tmp_path / "checkpoint.pt")
    network, scans = train_unrolled.prepare(size)
    before = torch.load(tmp_path / "checkpoint.pt")
    validation = default_collate(list(scans(2, seed=1)))
    train_unrolled.train(network, scans(16, seed=0), validation, size, tmp_path)
    after = torch.load(tmp_path / "checkpoint.pt")
    assert (before["updates"], after["updates"]) == (2, 4)
    assert after["optimizer"]["state"][0]["step"] == 4
