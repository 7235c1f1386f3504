import pytest
import torch

from ctorch import learn, objectives


def test_ridge_regression_matches_the_dense_solve(linear):
    A, truth = linear
    K = A(torch.eye(64, dtype=torch.float64).reshape(64, 8, 8)).flatten(1).T
    inputs = strength, data = truth.new_tensor(2.0, requires_grad=True), A(truth).requires_grad_()
    objective = objectives.LeastSquares(A, data) + strength * objectives.Tikhonov(A.grid)
    found = learn.argmin(objective, 0 * truth, adjoint_tol=1e-9).flatten()
    dense = torch.linalg.solve(K.T @ K + strength * torch.eye(64), K.T @ data.flatten())
    probe = torch.randn_like(dense)
    found, dense = (torch.autograd.grad(x @ probe, inputs) for x in (found, dense))
    torch.testing.assert_close(found, dense, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("simplex", [False, True])
def test_a_constrained_spectral_gradient_matches_finite_differences(spectral, simplex):
    model, truth = spectral
    grid, counts = model.projector.grid, torch.poisson(model(truth))
    constraint = (
        objectives.Simplex(grid, support=truth.sum(0)) if simplex else objectives.Nonnegative()
    )

    def error(strength, start):
        penalty = objectives.TotalVariation(grid, smoothing=0.1)
        objective = objectives.Poisson(model, counts) + strength * penalty
        x = learn.argmin(objective, start, constraint=constraint, adjoint_tol=1e-8)
        return (x - truth).square().sum(), x.detach()

    strength = truth.new_tensor(40.0, requires_grad=True)
    loss, x = error(strength, truth)
    assert (x == 0).any()
    with torch.no_grad():
        difference = (error(strength + 0.05, x)[0] - error(strength - 0.05, x)[0]) / 0.1
    assert torch.autograd.grad(loss, strength)[0].item() == pytest.approx(
        difference.item(), rel=2e-3
    )


@pytest.mark.filterwarnings("ignore:argmin has not converged")
def test_the_graph_does_not_grow_with_the_iterations(linear):
    A, truth = linear

    def saved_values(max_iter):
        strength, sizes = truth.new_tensor(0.1, requires_grad=True), []
        objective = objectives.LeastSquares(A, A(truth)) + strength * objectives.TotalVariation(
            A.grid
        )
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            learn.argmin(objective, 0 * truth, max_iter=max_iter)
        return sum(sizes), objective.projections

    (few, short), (many, long) = saved_values(3), saved_values(30)
    assert few == many > 0 and long > 5 * short


def test_a_solve_that_falls_short_warns():
    scale = torch.logspace(0, 4, 20, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="not converged: reached max_iter = 2"):
        x = learn.argmin(lambda x: (scale * x * x - x).sum(), torch.ones(20), max_iter=2)
    with pytest.warns(RuntimeWarning, match="gradient through argmin is inexact"):
        x.sum().backward()
