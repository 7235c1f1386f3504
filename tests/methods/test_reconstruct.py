import copy
import io
import math
import signal

import pytest
import torch

import ctorch
from ctorch import geometry, objectives, phantoms
from ctorch.monitor import relative_error

GRID = ctorch.Grid((12, 12), 4.0)
SCAN = geometry.parallel_beam(angles_deg=range(0, 180, 15), detector_shape=(36,), pixel_size=2.0)
A = ctorch.Projector(GRID, SCAN)
DISC = phantoms.draw(GRID, [(phantoms.Ellipsoid((0, 2), (15, 19)), 1.0)])
MIXTURE = torch.stack([1 - 0.8 * DISC, 0.8 * DISC])


def xray(attenuation, scale=1.0):
    return ctorch.PolyenergeticModel(A, attenuation, [[5e3 * scale], [5e3 * scale]])


def two_tissues(scale=1.0):
    return xray([[0.03, 0.06], [0.02, 0.03]], scale)


def counts():
    return torch.poisson(two_tissues()(MIXTURE), torch.Generator().manual_seed(1))


def short(data=None, **options):
    options = {"constraint": "simplex", "strength": 1, "max_iter": 8} | options
    return ctorch.reconstruct(two_tissues(), counts() if data is None else data, **options)


@pytest.mark.parametrize("kind", ["projector", "xray", "emission"])
def test_defaults_recover_the_object(kind):
    model, truth, method = {
        "projector": (A, DISC, "lbfgs"),
        "xray": (xray([[0.03], [0.02]]), DISC[None], "lbfgs"),
        "emission": (ctorch.EmissionModel(A, 50.0, 5.0), DISC, "saga"),
    }[kind]
    data = A(DISC) + 0.3 * torch.randn(SCAN.shape) if model is A else torch.poisson(model(truth))
    result = ctorch.reconstruct(model, data)
    assert relative_error(result.x, truth) < 0.06
    assert result.x.min() >= 0
    assert result.choices.method == method
    assert f"strength {result.choices.strength:.3g}" in str(result.choices)
    assert [record.iteration for record in result.history] == list(range(result.iterations + 1))


def test_the_result_minimises_the_stated_objective():
    data, penalty = counts().double(), objectives.Tikhonov(GRID, order=1, weights=[1, 2])
    result = short(data, penalty=penalty, strength=300, noise_level=1, max_iter=200)
    formula = objectives.Poisson(two_tissues(), data) + 300 * penalty
    direct = ctorch.minimize(formula, MIXTURE.double(), constraint=objectives.Simplex(GRID))
    assert result.value == pytest.approx(direct.value, rel=1e-4)
    torch.testing.assert_close(result.x, direct.x, rtol=0, atol=3e-3)


def test_units_of_the_data_change_nothing():
    data = two_tissues()(MIXTURE) + 10 * torch.randn(1, *SCAN.shape)
    images = [
        ctorch.reconstruct(two_tissues(s), s * data, noise="gaussian", constraint="simplex").x
        for s in (1.0, 1e-6, 1e6)
    ]
    assert relative_error(images[0], MIXTURE) < 0.03
    assert all(relative_error(image, images[0]) < 2e-3 for image in images[1:])


def test_masked_pixels_may_hold_anything():
    mask = torch.rand(1, *SCAN.shape) > 0.05
    spoilt = short(torch.where(mask, counts(), math.nan), mask=mask)
    assert torch.equal(spoilt.x, short(mask=mask).x)
    assert relative_error(spoilt.x, MIXTURE) < 0.1


@pytest.mark.parametrize("materials", [2, 3])
def test_weights_sum_to_the_support(materials):
    model = ctorch.PolyenergeticModel(
        A, torch.tensor([[3, 6, 9], [2, 3, 7], [1, 2, 2]])[:, :materials] / 100, 1e4 * torch.eye(3)
    )
    truth = torch.softmax(torch.arange(materials)[:, None, None] * DISC, 0) * DISC
    result = ctorch.reconstruct(
        model, torch.poisson(model(truth)), constraint="simplex", support=DISC, max_iter=30
    )
    torch.testing.assert_close(result.x.sum(0), DISC)
    assert result.x.min() >= 0
    assert relative_error(result.x, truth) < 0.15


@pytest.mark.parametrize("penalty", ["tv", "tikhonov", "l1", "quadratic", "logcosh", None])
def test_every_penalty_runs_within_bounds(penalty):
    data = A(DISC) + 0.3 * torch.randn(SCAN.shape)
    result = ctorch.reconstruct(A, data, penalty=penalty, constraint=(0, 0.95), max_iter=15)
    assert 0 <= result.x.min() < result.x.max() <= 0.95
    assert relative_error(result.x, DISC) < 0.2


@pytest.mark.parametrize("max_iter", [0, 1, 7])
def test_the_budget_is_kept(max_iter):
    assert short(strength="auto", max_iter=max_iter).iterations == max_iter


@pytest.mark.parametrize("strength", ["gcv", "discrepancy"])
def test_a_run_resumes_to_the_same_bits_from_any_stage(strength):
    saved = {}

    def save(now):
        torch.save(now.state_dict(), saved.setdefault(now.iteration, io.BytesIO()))

    options = {"strength": strength, "max_iter": 72}
    whole = short(callback=save, **options)
    assert len(whole.choices.trials) > 1
    # The start, the end of the first trial, inside and after its nudge, later, and the end.
    for iteration in (0, 6, 7, 8, 15, whole.iterations - 3, whole.iterations):
        saved[iteration].seek(0)
        resumed = short(resume=torch.load(saved[iteration], weights_only=True), **options)
        assert torch.equal(resumed.x, whole.x)
        assert resumed.choices.strength == whole.choices.strength
        assert [r[:-1] for r in resumed.history] == [r[:-1] for r in whole.history]


@pytest.mark.slow
@pytest.mark.parametrize("noise_level", [0.05, 2.0])
def test_a_search_in_either_direction_resumes_from_each_of_its_solves(noise_level):
    data = A(DISC) + 0.3 * torch.randn(SCAN.shape, generator=torch.Generator().manual_seed(0))
    options, states = {"noise_level": noise_level, "strength": "gcv", "max_iter": 108}, []

    def save(now):
        states.append(copy.deepcopy(now.state_dict()))
        return now.stage == "solving"

    whole = ctorch.reconstruct(A, data, callback=save, **options)
    first, _, third, *_ = whole.choices.trials
    assert (third.strength > first.strength) == (noise_level < 0.3)
    for state in states[1:-1:5]:
        resumed = ctorch.reconstruct(
            A, data, resume=state, callback=lambda now: now.stage == "solving", **options
        )
        assert resumed.choices.trials == whole.choices.trials
        assert torch.equal(resumed.x, whole.x)


def test_a_state_resumes_only_its_own_run():
    states = []
    short(callback=lambda now: states.append(now.state_dict()) or True)
    with pytest.raises(ValueError, match="other data"):
        short(counts() + 1, resume=states[0])
    with pytest.raises(ValueError, match="penalty=tv"):
        short(penalty="l1", resume=states[0])
    with pytest.raises(ValueError, match="version 1, got 2"):
        short(resume=states[0] | {"version": 2})


@pytest.mark.parametrize("iteration", [3, 7])
def test_ctrl_c_returns_the_current_image(iteration):
    shown = []

    def interrupt(now):
        shown.append(now.x.clone())
        if now.iteration == iteration:
            signal.raise_signal(signal.SIGINT)

    result = short(strength="gcv", max_iter=72, callback=interrupt)
    assert (result.status, result.iterations) == ("interrupted", iteration)
    assert torch.equal(result.x, shown[-1])


def test_terms_and_errors_reach_tensorboard(tmp_path, capsys):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    result = short(log_dir=tmp_path, truth=MIXTURE, progress=True)
    log = EventAccumulator(str(tmp_path)).Reload()
    last = {tag: log.Scalars(tag)[-1].value for tag in log.Tags()["scalars"]}
    terms = last["objective/poisson"] + last["objective/total_variation"]
    assert terms == pytest.approx(result.value, rel=1e-5)
    assert last["error/relative"] == pytest.approx(relative_error(result.x, MIXTURE))
    assert last["solver/projections"] == 18
    assert "solving" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": torch.ones(12, 36)}, r"\(\.\.\., 1, 12, 36\)"),
        ({"data": torch.ones(2, 1, 12, 36)}, "one scan"),
        ({"data": torch.full((1, 12, 36), math.nan)}, r"finite, got nan at \(0, 0, 0\)"),
        ({"noise": "poison"}, "did you mean 'poisson'"),
        ({"constraint": "positive"}, "constraint must be one of"),
        ({"penalty": "TV"}, "penalty must be one of"),
        ({"method": "lbgfs"}, "did you mean 'lbfgs'"),
        ({"strength": -1}, "zero or positive"),
        ({"strength": "gcv"}, "needs max_iter of 72"),
        ({"noise_level": 0}, "noise_level must be positive"),
        ({"mask": False}, "false everywhere"),
        ({"support": torch.zeros(12, 12)}, "zero everywhere"),
        ({"start": DISC}, r"start must have shape \(2, 12, 12\)"),
        ({"truth": MIXTURE}, "needs a log_dir"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        short(**options)


def test_a_grid_that_no_ray_crosses_is_named():
    rays = geometry.rays([[100.0, 0.0]], [[100.0, 50.0]])
    with pytest.raises(ValueError, match="no ray of the scan crosses the grid"):
        ctorch.reconstruct(ctorch.Projector(GRID, rays), [1.0])


@pytest.mark.parametrize("model", [A, ctorch.EmissionModel(A), xray([[0.03], [0.02]])])
def test_an_empty_scanner_gives_an_empty_image(model):
    nothing = torch.zeros(getattr(model, "volume_shape", GRID.shape))
    assert ctorch.reconstruct(model, model(nothing), max_iter=20).x.abs().max() < 1e-4


def test_the_start_does_not_change_the_objective():
    model = xray([[0.03], [0.02]])
    data = torch.poisson(model(DISC[None]))
    ends = [ctorch.reconstruct(model, data, strength=2, start=x) for x in (None, 0 * DISC[None])]
    assert ends[0].value == pytest.approx(ends[1].value, rel=1e-4)


@pytest.mark.parametrize("method", [None, "mlem", "sps"])
def test_ctorchs_own_models_need_no_autograd(method):
    runs = [(ctorch.EmissionModel(A, 50.0, 5.0), DISC, {"method": method, "max_iter": 3})]
    if method is None:
        search = {"strength": "gcv", "max_iter": 72}
        runs += [(A, DISC, search), (two_tissues(), MIXTURE, search | {"constraint": "simplex"})]
    for model, truth, options in runs:
        data = torch.poisson(model(truth))
        with torch.inference_mode():
            found = ctorch.reconstruct(model, data, **options).x
        assert torch.equal(found, ctorch.reconstruct(model, data, **options).x)


@pytest.mark.parametrize("method", ["mlem", "osem", "osl", "sps"])
def test_the_em_family_stops_by_the_change_of_the_image(method):
    grid = ctorch.Grid((4, 4))
    scan = ctorch.geometry.parallel_beam(
        angles_deg=range(0, 180, 10), detector_shape=(6,), pixel_size=1.0
    )
    model = ctorch.EmissionModel(ctorch.Projector(grid, scan), factors=50.0, background=1.0)
    counts = model(torch.linspace(1, 2, 16).view(4, 4))
    options = {"penalty": None, "strength": 0, "noise_level": 1.0, "start": "flat"}
    result = ctorch.reconstruct(model, counts, method=method, **options)
    assert result.reason == "x changed by less than 0.0002 of its norm"
