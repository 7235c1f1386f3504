"""The findings of the PET study, and the saving that the manual claims for `reconstruct`."""

import statistics

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import tsai2018
from pet_solvers import end_planes, runs, saving, scans

pytestmark = pytest.mark.slow


def test_reconstruct_needs_fewer_projections_than_the_best_lbfgsb():
    """The manual's scanner and bodies, with a new seed. Its median ratio is 0.74."""
    body = scans.random_body(scans.scanner(3, 4), seed=4)
    problem = runs.Problem(body, scans.NO_OPTIONS)
    ours = problem.default
    assert ours["status"] == "converged" and ours["M"] < 0.005
    assert ours["solution's doubt"] < ours["M"] / 20
    baseline = runs.preconditioned("balanced", subsets=saving.SUBSETS[0], pairs=saving.PAIRS)
    curve = problem.run(baseline, goal=ours["M"])
    assert ours["spent"] <= min(0.8 * curve.needed(ours["M"]), 36)
    assert ours["needed"] <= 0.7 * curve.needed()
    # The study counts traced rays, and the solver counts its calls.
    before = problem.objective.projections
    short = problem.run(baseline, budget=12)
    assert (
        short.projections == [8, 10, 12] and short.count() == problem.objective.projections - before
    )


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    out = tmp_path_factory.mktemp("tsai2018")
    return out, tsai2018.main(["--out", str(out), "--quick"])


def test_the_papers_findings(quick):
    out, results = quick
    paper = results["paper"]
    rows = paper["tables"].values()
    assert all(row["PC, diagonal"] <= row["PC"] < min(row["L-BFGS-B"], 100) for row in rows)
    assert statistics.median(row["PC"] / row["L-BFGS-B"] for row in rows) < 0.5
    early = paper["figure 2"]
    assert all(early["PC"][n] < early["L-BFGS-B"][n] for n in ("5", "10", "15"))
    # SPS is still short of the goal after 300 projections.
    assert paper["figure 4"]["SPS"]["needed"] is None and paper["figure 4"]["PC"]["needed"] < 50
    assert paper["figure 5"]["1 × 7"] < paper["figure 5"]["1 × 1"]
    assert all((out / f"figure{n}.png").exists() for n in range(1, 8))


def test_the_penalty_that_equation_15_drops_matters_in_the_end_planes(quick):
    row = quick[1]["end-planes"]["4"]
    published, diagonal, ends, others = (row[name] for name in end_planes.SOLVERS)
    assert max(diagonal, ends) < 0.9 * min(published, others)


def test_the_logs_hold_each_run(quick):
    out, results = quick
    folder = out / "runs" / "torso" / str(scans.QP_20)
    logs = {run.name: EventAccumulator(str(run)).Reload() for run in folder.iterdir()}
    assert set(logs) == {"reconstruct", "L-BFGS-B", "PC", "PC, diagonal", "SPS"}
    for log in logs.values():
        first, *_, last = log.Scalars("objective/total")
        assert last.value < first.value and log.Images("slices")
    for name, iterations in results["paper"]["figure 3"].items():
        errors = logs[name].Scalars("error/relative")
        assert [event.step for event in errors] == list(range(iterations + 1))
        # A norm is at least √N times the mean, so the relative error is at most M.
        assert errors[-1].value < runs.GOAL < errors[0].value
