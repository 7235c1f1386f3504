"""Methods and small problems that the solver tests cross with each other."""

import torch

from ctorch import optim
from ctorch.optim import Armijo, ConjugateGradient, Descent, ShiftedQuasiNewton, StrongWolfe

NAMED = ["lbfgs", "lbfgsb", "nlcg", "fista", "gd", "bb", "sgp"]
METHODS = {name: optim.METHODS[name]() for name in NAMED} | {
    "lbfgs-armijo": Descent(optim.QuasiNewton(pairs=4), Armijo()),
    "nlcg-armijo": Descent(ConjugateGradient(), Armijo()),
    "fletcher-reeves": Descent(
        ConjugateGradient(rule="fletcher-reeves"), StrongWolfe(curvature=0.1)
    ),
    "polak-ribiere": Descent(ConjugateGradient(rule="polak-ribiere"), StrongWolfe(curvature=0.1)),
    "fista-power": optim.ProximalGradient(step="power"),
    "shifted-matrix": Descent(ShiftedQuasiNewton(shift=(1e-4, 1.0), pairs=4), Armijo()),
    "shifted-pairs": Descent(ShiftedQuasiNewton(shift=(1e-4, 1.0), where="pairs"), Armijo()),
    "newton": Descent(optim.ShiftedNewton(), Armijo()),
}


class Regression(optim.Structured):
    """½‖Ax - b‖² with a dense A. It counts its projections and notes the extremes of x."""

    def __init__(self, dtype=torch.float64, scale=1.0, columns=8):
        generator = torch.Generator().manual_seed(1)
        matrix = torch.randn(20, columns, generator=generator, dtype=torch.float64)
        truth = torch.linspace(-1, 2, columns, dtype=torch.float64)
        data = matrix @ truth + 0.3 * torch.randn(20, generator=generator, dtype=torch.float64)
        self.matrix, self.data = (scale * matrix).to(dtype), (scale * data).to(dtype)
        self.start = torch.full((columns,), 0.5, dtype=dtype)
        self.solution = torch.linalg.solve(matrix.T @ matrix, matrix.T @ data).to(dtype)
        self.forwards = self.adjoints = 0
        self.lowest, self.highest = float("inf"), float("-inf")

    def __call__(self, x):
        self._note(x)
        return (self.matrix @ x - self.data).square().sum() / 2

    def linear_parts(self, x):
        self.forwards += 1
        return [self.matrix @ x]

    def value_at(self, x, parts):
        self._note(x)
        return (parts[0] - self.data).double().square().sum().item() / 2

    def gradient_at(self, x, parts):
        self.adjoints += 1
        return self.value_at(x, parts), self.matrix.T @ (parts[0] - self.data)

    def along(self, x, parts, direction, direction_parts, step):
        residual = (parts[0] + step * direction_parts[0] - self.data).double()
        return residual.square().sum().item() / 2, (residual @ direction_parts[0].double()).item()

    def _note(self, x):
        self.lowest = min(self.lowest, x.min().item())
        self.highest = max(self.highest, x.max().item())


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def barrier(x):
    """Least at 1, and NaN below 0."""
    return (x - x.log()).sum()


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)
