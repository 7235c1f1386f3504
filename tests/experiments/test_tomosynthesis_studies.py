"""The findings of the tomosynthesis studies, in their quick forms."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import landi2017
import landi2019
import magnani2015
import model_matters


def run(study, out, *, logged=True):
    results = study.main(["--out", str(out), "--quick"])
    assert json.loads((out / "results.json").read_text()) == results
    assert list(out.glob("*.png"))
    assert not logged or list((out / "runs").rglob("events.*"))
    return results


def test_the_penalty_of_landi2019_is_the_papers_formula():
    x, beta = torch.rand(2, 3, 5, 4, dtype=torch.float64), 0.1
    padded = np.pad(x.numpy(), [(0, 0), (0, 1), (0, 1), (0, 1)], mode="edge")
    here = padded[:, :-1, :-1, :-1]
    ahead = padded[:, 1:, :-1, :-1], padded[:, :-1, 1:, :-1], padded[:, :-1, :-1, 1:]
    printed = np.sqrt(sum((there - here) ** 2 for there in ahead) + beta**2).sum()
    found = landi2019.variation((3, 5, 4), beta)(x) + beta * x.numel()
    assert found.item() == pytest.approx(printed, rel=1e-12)


def test_rule_17_divides_by_the_norm_of_the_previous_iterate():
    rule = landi2019.PrintedStop()
    steps = [(1.0, 0.0), (100.0, 2e-4), (1.0, 9e-3)]
    met = [
        bool(rule(SimpleNamespace(iteration=k, x=torch.tensor([size]), distance=distance)))
        for k, (size, distance) in enumerate(steps)
    ]
    assert met == [False, False, True]


@pytest.mark.parametrize(
    ("name", "errors", "stop"),
    [("GR", [5, 3, 4, 1], 1), ("GR", range(70, 0, -1), 69), ("LBFGS1", range(70, 0, -1), 50)],
)
def test_the_printed_stop_of_landi2017_is_the_first_rise_or_the_limit(name, errors, stop):
    trace = SimpleNamespace(errors=list(errors), best=0, at=lambda iteration: iteration)
    assert landi2017.scores(name, trace)["printed"] == stop


@pytest.mark.slow
def test_landi2017(tmp_path):
    results = run(landi2017, tmp_path)
    for row in [*results["table1"].values(), *results["table2"].values()]:
        start = row.pop("start_error")
        errors = [entry[stop]["error"] for entry in row.values() for stop in ("printed", "least")]
        # All methods do about equally well, and all are semiconvergent.
        assert max(errors) < min(1.05 * min(errors), 0.8 * start)
        assert all(entry["last_error"] > entry["least"]["error"] for entry in row.values())
    low, high = (
        {name: entry["least"] for name, entry in row.items()} for row in results["table1"].values()
    )
    assert low["LBFGS1"]["error"] < high["LBFGS1"]["error"]
    assert low["LM"]["iterations"] < low["LBFGS1"]["iterations"] < low["GR"]["iterations"]
    assert low["LM"]["projections"] > low["LBFGS1"]["projections"]
    for row in results["sweep"]["0.005"].values():
        rule, tiny, large = (entry["printed"] for entry in (row["rule"], *row["fixed"]))
        # A tiny shift does as well as the rule, and a large one only takes longer.
        assert tiny["error"] == pytest.approx(rule["error"], rel=0.01)
        assert large["iterations"] > 3 * tiny["iterations"]
    # The error follows the spheres' size, and stays a like share of the starting error.
    small, usual = results["radii"].values()
    assert usual["table1"]["0.005"] == high["LBFGS1"]["error"]
    assert 0.55 < small["table1"]["0.005"] / usual["table1"]["0.005"] < 0.75
    assert all(0.7 < row["table1"]["0.005"] / row["start_error"] < 0.9 for row in (small, usual))


@pytest.mark.slow
def test_landi2019(tmp_path):
    results = run(landi2019, tmp_path)
    plain = results["table1"]["0.0005"]
    smooth, sharp = (results["table2"][beta]["0.0005"] for beta in ("0.01", "0.0001"))
    for name in ("AG", "LBFGS", "NLCG"):
        assert plain[name]["best"]["error"] < 0.7 * results["start_error"]
        assert plain[name]["last"]["error"] > 1.1 * plain[name]["best"]["error"]
        assert smooth[name]["last"]["error"] < 0.95 * plain[name]["best"]["error"]
        # No search fails, and no trial step costs a projection.
        assert plain[name]["last"]["iterations"] == 50
        for tv in (smooth[name], sharp[name]):
            assert tv["reason"] == "rule (17)"
            assert tv["last"]["projections"] <= 2 * tv["last"]["iterations"] + 3
    for row in (smooth, sharp):
        assert min(row, key=lambda name: row[name]["early"]["error"]) == "NLCG"
        assert min(row, key=lambda name: row[name]["last"]["iterations"]) == "AG"
    # With the printed weight and a small β, TV gains next to nothing. A tenth of it gains much.
    unpenalised = plain["NLCG"]["best"]["error"]
    assert sharp["NLCG"]["last"]["error"] > 0.9 * unpenalised
    assert results["sweep"]["0.0001"]["0.05"]["last"]["error"] < 0.65 * unpenalised
    for stuck in results["open_beam_1"].values():
        assert stuck["last"]["error"] == pytest.approx(results["start_error"], rel=0.01)


@pytest.mark.slow
def test_magnani2015(tmp_path):
    results = run(magnani2015, tmp_path)
    start = results.pop("start_error")
    for found in (found for row in results.values() for found in row.values()):
        assert found["error"] < min(0.85 * start, 1.02 * found["best"]["error"])
        # The errors lie in the layer of the structures, not in the background.
        assert found["snr"][3] == min(found["snr"]) < min(found["snr_in_region"]) - 5
    printed, scaled, ours = results["printed"], results["printed_255"], results["ours"]
    # On values up to 1 nothing is shrunk, so ADM ends at once. On 255 it goes on, and leads.
    assert printed["ADM"]["iterations"] < 10 < scaled["ADM"]["iterations"]
    assert scaled["ADM"]["error"] < 0.65 * printed["ADM"]["error"]
    early = {
        label: [row[name]["within_projections"]["100"] for name in ("ADM", "SGP")]
        for label, row in results.items()
    }
    assert early["printed_255"][0] < 0.9 * early["printed_255"][1]
    assert early["ours"][1] < 0.9 * early["ours"][0]
    assert ours["SGP"]["error"] < 0.8 * printed["SGP"]["error"]


@pytest.mark.slow
def test_the_model_matters(tmp_path):
    results = run(model_matters, tmp_path, logged=False)
    assert results["cupping"]["linear"]["cupping"] > 0.05
    assert abs(results["cupping"]["polyenergetic"]["cupping"]) < 0.005
    assert abs(results["cupping"]["polyenergetic"]["centre"] - 1) < 0.01
    clean, corrupted = results["outliers"]["clean"], results["outliers"]["corrupted"]
    assert corrupted["L1"]["error"] < 1.1 * clean["L1"]["error"]
    assert corrupted["least squares"]["error"] > 1.5 * corrupted["L1"]["error"]
