import copy
import pickle

import pytest
import torch
from torch.func import functional_call
from torch.multiprocessing.reductions import StorageWeakRef

import ctorch
from ctorch import learn, monitor, objectives, optim

METHODS = ["gd", "nlcg", "lbfgs", "bb", "fista"]


def shaken(network):
    """A new U-Net is the identity, which would hide most mistakes."""
    for parameter in network.double().parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    return network


def gradients(network, *inputs):
    return torch.autograd.grad(network(*inputs).square().sum(), list(network.parameters()))


def log_term(model, truth):
    return objectives.LeastSquares(model, model(truth), log=True)


def test_untrained_it_is_the_classical_solver(linear):
    A, truth = linear
    term, x0 = objectives.LeastSquares(A, A(truth)), torch.zeros_like(truth)
    step, bounds = 2**-8, objectives.Nonnegative()
    classical = {
        "gd": optim.Descent(optim.Steepest(), optim.FixedStep(step)),
        "nlcg": optim.Descent(optim.ConjugateGradient(), optim.FixedStep(step)),
        "fista": optim.ProximalGradient(step=step, restart=False),
    }
    for name, method in classical.items():
        expected = ctorch.minimize(term, x0, method, constraint=bounds, max_iter=5).x
        network = learn.Unrolled(name, steps=5, step_size=step, constraint=bounds)
        torch.testing.assert_close(network(term, x0), expected)
        with torch.no_grad():
            torch.testing.assert_close(network(term, x0), expected)
    assert not x0.any()


def test_fista_reaches_the_lasso_solution():
    scale, b = torch.tensor([1.0, 2.0]), torch.tensor([3.0, 10.0])
    network = learn.Unrolled(steps=60, step_size=0.25, prox=optim.SoftThreshold(1.0))
    x = network(lambda x: (scale * x - b).square().sum() / 2, torch.zeros(2))
    assert x.tolist() == pytest.approx([2, 4.75], abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_gradients_match_finite_differences(spectral, method):
    model, truth = spectral
    network = learn.Unrolled(method, steps=3, step_size=torch.full((2, 1, 1), 0.03)).double()

    def run(log_steps, strength, x0):
        objective = log_term(model, truth) + strength * objectives.Tikhonov(model.projector.grid)
        return functional_call(network, {"log_steps": log_steps}, (objective, x0))

    inputs = network.log_steps.detach(), truth.new_tensor(0.3), truth / 2
    assert torch.autograd.gradcheck(
        run, [v.clone().requires_grad_() for v in inputs], fast_mode=True
    )


class LearnedPenalty(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.filters = torch.nn.Conv2d(2, 3, 3)

    def forward(self, x):
        return self.filters(x).cosh().log().sum()


@pytest.mark.parametrize("method", METHODS)
def test_checkpointing_changes_no_gradient(spectral, method):
    model, truth = spectral
    term = log_term(model, truth)
    network = learn.Unrolled(
        method,
        steps=3,
        step_size=0.01,
        prox=[learn.UNet(2, width=2, levels=1) for _ in range(3)] if method == "fista" else None,
        penalty=LearnedPenalty(),
        preconditioner=None if method == "bb" else learn.RampPreconditioner(term, truth),
    )
    network = pickle.loads(pickle.dumps(shaken(network)))
    plain = gradients(network, term, truth / 2)
    assert all(gradient.any() for gradient in plain)
    network.checkpoint = True
    torch.testing.assert_close(gradients(network, term, truth / 2), plain)


def test_checkpointing_keeps_no_activations_and_training_leaks_none(spectral):
    model, truth = spectral
    network = learn.Unrolled(steps=4, step_size=0.01, prox=learn.UNet(2, width=4)).double()
    term, made = log_term(model, truth), []
    network.prox.first.register_forward_hook(
        lambda _, __, output: made.append(StorageWeakRef(output.untyped_storage()))
    )
    for checkpoint, kept in [(False, 4), (True, 0)]:
        network.checkpoint = checkpoint
        x = network(term, truth / 2)
        assert sum(not activation.expired() for activation in made) == kept
        x.sum().backward()
        assert all(activation.expired() for activation in made)


def test_the_ramp_saves_most_steps(spectral):
    model, truth = spectral
    term = log_term(model, truth)
    ramp = learn.Unrolled(steps=6, preconditioner=learn.RampPreconditioner(term, truth))
    plain = ctorch.minimize(term, 0 * truth, "fista", max_iter=18).x
    assert monitor.mse(ramp(term, 0 * truth), truth) < monitor.mse(plain, truth)


def test_primal_dual_starts_as_the_dense_iteration(linear):
    A, truth = linear
    K = A(torch.eye(64, dtype=torch.float64).reshape(64, 8, 8)).flatten(1).T
    K = K / torch.linalg.matrix_norm(K, 2)
    x, h = K.new_zeros(64), K.new_zeros(len(K))
    for _ in range(4):
        h = (h + K @ (x - truth.flatten())) / 2
        x = x - K.T @ h
    network = learn.LearnedPrimalDual(A, steps=4, width=2, scale=7.0).double()
    torch.testing.assert_close(network(A(truth)).flatten(), x, atol=1e-3, rtol=0)


def test_primal_dual_learns_on_every_model(case):
    model, truth = case
    truth = torch.stack([truth, truth.flip(-1)]).float()
    data = model(truth)
    network = learn.LearnedPrimalDual(model, steps=2, width=4)
    optimizer, losses = torch.optim.Adam(network.parameters(), 3e-3), []
    for _ in range(5):
        optimizer.zero_grad()
        losses.append((network(data) - truth).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] < truth.square().mean()
    assert all(parameter.grad.any() for parameter in network.parameters())
    twin = copy.deepcopy(network)
    twin.checkpoint = True
    torch.testing.assert_close(gradients(twin, data), gradients(network, data))
    with torch.no_grad():
        torch.testing.assert_close(network(data[1]), network(data)[1])


def test_primal_dual_gradients_match_finite_differences(spectral):
    model, truth = spectral
    network = shaken(learn.LearnedPrimalDual(model, steps=2, width=2))
    log_data = model.log(truth).requires_grad_()
    assert torch.autograd.gradcheck(lambda v: network(v.exp()), log_data, fast_mode=True)


def test_plug_and_play_fits_every_model(case):
    model, truth = case
    data = model(truth)
    data.view(-1)[0] = torch.nan
    noise = "gaussian" if isinstance(model, ctorch.Projector) else "poisson"
    x = learn.plug_and_play(
        model, data, torch.clone, noise=noise, mask=data.isfinite(), max_iter=40
    ).x
    assert x.min() >= 0 and monitor.relative_error(x, truth) < 0.2


def test_plug_and_play_with_a_proximal_map_finds_its_minimum(linear):
    A, truth = linear
    K = A(torch.eye(64, dtype=torch.float64).reshape(64, 8, 8)).flatten(1).T
    result = learn.plug_and_play(A, A(truth), lambda x: x / 1.1, noise="gaussian", bounds=None)
    ridge = 0.1 / result.history[-1].step * torch.eye(64)
    expected = torch.linalg.solve(K.T @ K + ridge, K.T @ K @ truth.flatten())
    torch.testing.assert_close(result.x.flatten(), expected, atol=1e-5, rtol=0)


def test_a_unet_takes_any_size():
    network, x = shaken(learn.UNet(2, width=2)), torch.rand(3, 2, 2, 7, 5, dtype=torch.float64)
    torch.testing.assert_close(network(x)[2, 1], network(x[2, 1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: learn.Unrolled("gd", steps=2, prox=learn.UNet(1)), "needs method='fista'"),
        (lambda: learn.Unrolled(steps=2, prox=[learn.UNet(1)]), "one network or 2, got 1"),
        (lambda: learn.Unrolled(steps=0), "steps must be at least 1"),
        (lambda: learn.Unrolled(steps=1, step_size=-1), "step_size must be positive"),
        (lambda: learn.UNet(2)(torch.ones(3, 4, 4)), r"2 channel.*\(3, 4, 4\)"),
        (lambda: learn.LearnedPrimalDual(torch.sin), "model must be a Projector"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
