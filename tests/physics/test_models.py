import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils.data import DataLoader

from ctorch import EmissionModel, Grid, PolyenergeticModel, Projector, geometry, physics

GRID = Grid((3, 4))


def scan(views=4, cols=5):
    angles = [7 + 31 * k for k in range(views)]
    return geometry.parallel_beam(angles_deg=angles, detector_shape=(cols,), pixel_size=0.7)


def random(*shape):
    return torch.rand(shape, dtype=torch.float64) + 0.1


def slab(thickness):
    return Projector(Grid((1, 1), (thickness, 1)), geometry.rays([[-1e4, 0]], [[1e4, 0]]))


def spectral(background=(3, 4, 5), factors=(4, 1)):
    tables = 0.3 * random(6, 2), random(6, 3)
    return PolyenergeticModel(
        Projector(GRID, scan()), *tables, random(*background), factors=random(*factors)
    )


def emission():
    return EmissionModel(Projector(GRID, scan()), random(4, 5), random(5))


MODELS = [spectral, lambda: spectral((3,), ()), lambda: spectral((1, 5), (3, 4, 5)), emission]


@pytest.mark.parametrize(("thickness", "expected"), [(10, 0.33879), (100, 2.64456)])
def test_beam_hardening(thickness, expected):
    model = PolyenergeticModel(slab(thickness), [0.05, 0.02], [0.5, 0.5])
    assert -model.log(torch.ones(1, 1, 1)).item() == pytest.approx(expected, abs=1e-5)


def test_splitting_an_energy_changes_nothing():
    whole = PolyenergeticModel(slab(30), [0.05, 0.02], [0.5, 0.5])
    split = PolyenergeticModel(slab(30), [0.05, 0.02, 0.02], [0.5, 0.2, 0.3])
    assert_close(split(torch.ones(1, 1, 1)), whole(torch.ones(1, 1, 1)))


@pytest.mark.parametrize("leading", [(), (1,), (2, 3), (0,)])
def test_polyenergetic_follows_its_formula(leading):
    model, weights = spectral(), random(*leading, 2, 3, 4)
    depth = torch.einsum("...mvc,em->...evc", model.projector(weights), model.attenuation)
    primary = torch.einsum("...evc,eb->...bvc", torch.exp(-depth), model.response)
    assert_close(model(weights), model.factors * primary + model.background)
    assert_close(model.log(weights), model(weights).log())
    assert_close(model.open_beam(), model(torch.zeros(2, 3, 4, dtype=torch.float64)))


def test_emission_follows_its_formula_and_has_an_adjoint():
    model, activity, data = emission(), random(3, 4), random(4, 5)
    trues = model.factors * model.projector(activity)
    assert_close(model(activity), trues + model.background)
    assert_close((trues * data).sum(), (activity * model.adjoint(data)).sum())


def test_a_vector_background_is_by_bin_even_when_columns_are_as_many():
    model = PolyenergeticModel(Projector(GRID, scan(cols=2)), [1.0], [[1.0, 1.0]], [10, 20])
    assert model(torch.zeros(1, 3, 4))[:, 0].tolist() == [[11, 11], [21, 21]]


@pytest.mark.parametrize("form", ["forward", "log"])
def test_first_and_second_derivatives_in_everything(form):
    A = Projector(GRID, scan(2, 2))

    def data(weights, attenuation, response, background, factors):
        model = PolyenergeticModel(A, attenuation, response, background, factors=factors)
        return getattr(model, form)(weights)

    shapes = (2, 3, 4), (3, 2), (3, 2), (2,), (2, 2)
    inputs = [(0.3 * random(*shape)).requires_grad_() for shape in shapes]
    assert gradcheck(data, inputs, fast_mode=True)
    assert gradgradcheck(data, inputs, fast_mode=True)


@pytest.mark.parametrize("make", MODELS)
@pytest.mark.parametrize("rays", [slice(None), slice(3, 12), slice(17, 99)])
def test_chunks_match_autograd(make, rays):
    model = make()
    forms = [(model.expected, model.expected_and_slope)]
    if isinstance(model, PolyenergeticModel):
        forms.append((model.log_expected, model.log_expected_and_slope))
    paths = model.projector(random(*model.volume_shape))
    for whole, chunked in forms:
        value, slope = chunked(paths.reshape(-1, 20)[:, rays], rays)
        jacobian = torch.autograd.functional.jacobian(whole, paths).reshape(len(value), 20, -1, 20)
        assert_close(value, whole(paths).reshape(-1, 20)[:, rays])
        assert_close(slope, jacobian.diagonal(dim1=1, dim2=3)[..., rays])


@pytest.mark.parametrize("make", MODELS)
@pytest.mark.parametrize("views", [slice(1, None, 2), slice(None, None, -1), [3, 0], -1])
def test_indexing_selects_views(make, views):
    model = make()
    x = random(*model.volume_shape)
    whole = model(x)
    chosen = torch.arange(4).numpy()[views].reshape(-1).tolist()
    assert_close(model[views](x), whole[..., chosen, :])
    assert torch.equal(model(x), whole)


def test_parameters_are_trained_through_a_subset():
    response, background = nn.Parameter(random(3, 1)), nn.Parameter(random(4, 5))
    model = PolyenergeticModel(Projector(GRID, scan()), random(3), response, background)
    assert dict(model.named_parameters()).keys() == {"response", "background"}
    model[:2](random(1, 3, 4)).sum().backward()
    assert (response.grad > 0).all()
    assert background.grad.sum(dim=1).tolist() == [5, 5, 0, 0]


@pytest.mark.parametrize("background", [None, 0.0])
def test_thick_metal_has_no_flat_top(background):
    model = PolyenergeticModel(slab(1000), [30.0, 2.0], [1e6, 1e3], background)
    weights = torch.ones(1, 1, 1, requires_grad=True)
    log = model.log(weights)
    assert log.item() == pytest.approx(math.log(1e3) - 2000)
    assert torch.autograd.grad(log, weights)[0].item() == pytest.approx(-2000, rel=1e-3)
    assert torch.autograd.grad(model(weights), weights)[0].item() == 0


def test_thick_metal_leaves_the_background():
    background = nn.Parameter(torch.tensor(4.0))
    log = PolyenergeticModel(slab(1000), [2.0], [1e6], background).log(torch.ones(1, 1, 1))
    assert log.item() == pytest.approx(math.log(4))
    assert torch.autograd.grad(log, background)[0].item() == pytest.approx(0.25)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_million_photons_survive_half_precision(dtype):
    model = PolyenergeticModel(slab(10), [0.01], [1e6])
    with torch.autocast("cpu", dtype=dtype):
        counts = model(torch.ones(1, 1, 1, dtype=dtype))
        trues = EmissionModel(slab(10), factors=1e6)(torch.ones(1, 1, dtype=dtype))
    assert (counts.item(), trues.item()) == pytest.approx((1e6 * math.exp(-0.1), 1e7), rel=1e-5)


@pytest.mark.parametrize("make", [spectral, emission])
def test_models_pickle_copy_and_move(make):
    model = make()[1:]
    x = random(*model.volume_shape)
    assert model(x).dtype == torch.float64 and model(x.float()).dtype == torch.float32
    for twin in pickle.loads(pickle.dumps(model)), copy.deepcopy(model):
        assert torch.equal(twin(x), model(x))
        assert twin.to(torch.float32).background.dtype == torch.float32
        assert_close(twin(x.float()), model(x).float())


def test_a_model_runs_in_loader_workers():
    model, weights = spectral(), random(2, 2, 3, 4)
    expected = model(weights)
    loader = DataLoader(list(weights), batch_size=None, collate_fn=model, num_workers=1, timeout=60)
    assert_close(torch.stack(list(loader)), expected)


@pytest.mark.parametrize("second", [scan()[1::2], scan(3, 7)])
def test_settings_with_their_own_views_make_one_model(second):
    scans, weights = [scan()[::2], second], random(2, 3, 4)
    attenuation, responses = random(6, 2), [random(6, 1), random(6, 2)]
    separate = [
        PolyenergeticModel(Projector(GRID, one), attenuation, response)(weights)
        for one, response in zip(scans, responses, strict=True)
    ]
    merged, data, mask = physics.merge_scans(scans, [separate[0][0], separate[1]], grid=GRID)
    model = PolyenergeticModel(Projector(GRID, merged), attenuation, torch.cat(responses, dim=1))
    assert mask.sum() == sum(part.numel() for part in separate)
    assert_close(model(weights) * mask, data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: PolyenergeticModel(A, random(3, 2), random(4, 1)), "share their energies"),
        (lambda A: PolyenergeticModel(A, [1], [[1, 0]]), r"none in bin\(s\) \[1\]"),
        (lambda A: PolyenergeticModel(A, [math.nan], [1]), "attenuation must be finite"),
        (lambda A: PolyenergeticModel(A, [1], [1], -1), "background must be zero or positive"),
        (lambda A: PolyenergeticModel(A, [1], [1], random(5, 4)), "must broadcast"),
        (lambda A: PolyenergeticModel(A, [1], [1])(random(3, 4)), r"\(\.\.\., 1, 3, 4\)"),
        (lambda A: EmissionModel(A, random(4)), "factors must broadcast"),
        (lambda A: physics.merge_scans([scan()], [random(5, 4)]), r"data\[0\] must have shape"),
    ],
)
def test_bad_input_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call(Projector(GRID, scan()))
