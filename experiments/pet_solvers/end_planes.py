"""Why (15) is slow in a long scanner: it drops the penalty, which rules the end planes."""

import torch

from ctorch import monitor, optim
from ctorch.methods.terms import terms_of
from pet_solvers import scans
from pet_solvers.runs import Problem, preconditioned

# At each end. On the axis, only one ring pair sees the first plane and only two the second.
END_PLANES = 2


def _ends(volume):
    planes = torch.arange(len(volume))
    return (torch.minimum(planes, planes.flip(0)) < END_PLANES)[:, None, None]


def with_diagonal(*, at_ends):
    """PC with the penalty's diagonal in the end planes alone, or in all the others."""

    def solver(objective):
        start, method, published = preconditioned()(objective)
        diagonal = terms_of(objective).penalty_diagonal(start) * (_ends(start) == at_ends)
        return start, method, optim.Diagonal(1 / (1 / published.scale + diagonal))

    return solver


SOLVERS = {
    "PC": preconditioned(),
    "PC, diagonal": preconditioned("diagonal"),
    "PC, diagonal in the end planes": with_diagonal(at_ends=True),
    "PC, diagonal in the others": with_diagonal(at_ends=False),
}


def penalty_over_data(problem):
    """Each plane's largest ratio of the dropped term to the kept one, in the field of view."""
    start, _, published = preconditioned()(problem.objective)
    ratio = terms_of(problem.objective).penalty_diagonal(start) * published.scale
    inside = problem.scan.options(problem.condition)["support"][0]
    return ratio[:, inside].amax(1)


def by_rings(counts, out):
    rows, panels = {}, {}
    for rings in counts:
        scan = scans.torso(scans.scanner(8, rings))
        scan.name += f", {rings} rings"
        problem = Problem(scan, scans.QP_4, out)
        curves = {name: problem.run(solver, name) for name, solver in SOLVERS.items()}
        ratios = penalty_over_data(problem)
        rows[rings] = {name: curve.needed() for name, curve in curves.items()} | {
            "penalty over data": {"end": ratios[0], "middle": ratios[len(ratios) // 2]}
        }
        panels[f"{rings} rings"] = {name: curve.line for name, curve in curves.items()}
        print(f"{rings} rings: {rows[rings]}", flush=True)
    monitor.plot_curves(
        panels, out / "end_planes.png", xlabel="projections", ylabel="M", yscale="log"
    )
    return rows
