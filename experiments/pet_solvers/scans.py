"""The paper's conditions, and the objects and scanners that they are applied to."""

import math
from typing import NamedTuple

import torch
from torch.nn import functional

import _study
import ctorch
from ctorch import geometry, objectives, phantoms, physics

RHO = 1.8
PAPER_TRUES = 111.2  # millions
FULL_GRID = ctorch.Grid((47, 192, 192), (3.27, 3.646, 3.646))
WATER = 0.0096  # 1/mm at 511 keV


class Condition(NamedTuple):
    trues: float  # millions, at full size
    background: float
    penalty: str | None = None  # None leaves every choice to `reconstruct`
    beta: float | None = None
    paper: tuple[int, int] | None = None  # its projections without and with the preconditioner

    @property
    def counts(self):
        return f"{self.trues + self.background:.0f} M TBR {self.trues / self.background:.2f}"

    def __str__(self):
        penalty = f"{self.penalty} β={self.beta:g}" if self.penalty else "no options"
        return f"{penalty} {self.counts}"


TABLE_II = [
    Condition(trues, background, penalty, beta, tuple(paper))
    for penalty, beta, plain, preconditioned in [
        ("QP", 4, (162, 132, 82), (94, 64, 44)),
        ("QP", 20, (122, 92, 72), (64, 54, 44)),
        ("LP", 4, (552, 182, 132), (94, 84, 64)),
        ("LP", 20, (182, 112, 92), (74, 54, 84)),
    ]
    for (trues, background), *paper in zip(
        [(22.2, 29.8), (111.2, 149.8), (556.0, 749.0)], plain, preconditioned, strict=True
    )
]
# Its first row is `QP_4`, and is not repeated.
TABLE_III = [
    Condition(205.6, 55.4, "QP", 4, (132, 64)),
    Condition(33.7, 227.3, "QP", 4, (142, 64)),
    Condition(111.2, 30.0, "QP", 4, (272, 84)),
    Condition(111.2, 749.2, "QP", 4, (92, 44)),
]
QP_4, QP_20, LP_4, LP_20 = TABLE_II[1::3]
NO_OPTIONS = Condition(QP_4.trues, QP_4.background)


class Scan:
    """One object in one scanner; `share` of a condition's counts fall to it."""

    def __init__(self, name, A, activity, attenuation, *, share=None, seed=0):
        self.name, self.A, self.grid, self.activity, self.seed = name, A, A.grid, activity, seed
        self.attenuation = attenuation
        self.share = share or math.prod(A.grid.shape) / math.prod(FULL_GRID.shape)
        self.factors = A(attenuation).neg_().exp_()
        trues = A(activity).mul_(self.factors).sum(dtype=torch.float64).item()
        self.factors *= PAPER_TRUES * 1e6 * self.share / trues

    def truth(self, condition):
        return self.activity * condition.trues / PAPER_TRUES

    def simulate(self, condition):
        """The model and its noisy counts."""
        background = condition.background * 1e6 * self.share / self.factors.numel()
        model = ctorch.EmissionModel(self.A, self.factors, background)
        generator = torch.Generator().manual_seed(self.seed)
        return model, physics.poisson_noise(model(self.truth(condition)), generator=generator)

    def options(self, condition):
        """The arguments that make `reconstruct` solve the paper's problem."""
        if condition.penalty is None:
            return {}
        if condition.penalty == "QP":
            penalty = objectives.Quadratic(self.grid)
        else:
            penalty = objectives.LogCosh(self.grid, rho=RHO)
        y, x = self.grid.axes()[-2:]
        field_of_view = (y[:, None].hypot(x) < self.grid.extent[-1] / 2).expand(self.grid.shape)
        return {"penalty": penalty, "strength": condition.beta, "support": field_of_view}


def scanner(shrink, rings, views=None):
    """The Discovery STE, with voxels and rings `shrink` times as wide."""
    width, views = 192 // shrink, views or 35 * round(8 / shrink)
    grid = ctorch.Grid((2 * rings - 1, width, width), [shrink * s for s in FULL_GRID.spacing])
    pairs = geometry.ring_pairs(rings, 6.54 * shrink)
    ring = geometry.pet_ring(radius=451.5, views=views, bins=329 * views // 280, ring_pairs=pairs)
    return ctorch.Projector(grid, ring)


def torso(A):
    return Scan("torso", A, *phantoms.torso(A.grid))


def random_body(A, seed):
    """Random ellipsoids in the middle half of the grid's width, with noise of their own."""
    planes, width, _ = A.grid.shape
    margin = width // 4
    box = ctorch.Grid((planes, width - 2 * margin, width - 2 * margin), A.grid.spacing)
    body = phantoms.random_ellipsoids(box, generator=torch.Generator().manual_seed(seed))
    body = functional.pad(body / body[body > 0].median(), [margin] * 4)
    return Scan(f"body {seed}", A, body, WATER * (body > 0), seed=seed)


def thorax():
    """The public slice in its own scanner, with the counts of one of the 47 planes."""
    folder = _study.public_data("pet/thorax")
    activity, grid = ctorch.io.read_interfile_image(folder / "emission.hv")
    attenuation, _ = ctorch.io.read_interfile_image(folder / "attenuation.hv")
    ring = ctorch.io.read_interfile_template(folder / "template_sinogram.hs").geometry
    soft_tissue = activity[attenuation > 0.08].median()
    A = ctorch.Projector(grid, ring)
    return Scan("thorax", A, activity / soft_tissue, attenuation / 10, share=1 / 47)
