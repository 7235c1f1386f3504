"""The studies behind the paper's tables and figures."""

from ctorch import monitor
from pet_solvers.runs import PUBLISHED, preconditioned, sps
from pet_solvers.scans import LP_20, QP_4, QP_20, TABLE_III, WATER

SHOWN_ITERATIONS = (5, 10, 15)
AGREEMENT = 1e-3
M_AXES = {"xlabel": "projections", "ylabel": "M", "yscale": "log"}
EXCESS_AXES = M_AXES | {"ylabel": "objective above its minimum"}


def phantom(scan, out):
    """Figure 1."""
    images = {"activity": scan.activity, "attenuation": scan.attenuation / WATER}
    monitor.plot_images(images, out / "figure1.png", grid=scan.grid, unit="over soft tissue")


def published_curves(problem):
    solvers = PUBLISHED | {"PC, diagonal": preconditioned("diagonal")}
    return {name: problem.run(solver, name) for name, solver in solvers.items()}


def table(curves):
    """Tables II and III, from `published_curves` by condition."""
    rows = {}
    for condition, runs in curves.items():
        row = dict(zip(("paper", "paper PC"), condition.paper, strict=True))
        rows[str(condition)] = row | {name: curve.needed() for name, curve in runs.items()}
        print(f"{condition}: {rows[str(condition)]}", flush=True)
    return rows


def convergence(problems, out, sps_budget):
    """Figures 2, 3, 4 and 6. The first three share the quadratic penalty at β = 20."""
    curves = {
        condition: {
            name: problems[condition].run(solver, goal=AGREEMENT, keep=range(300))
            for name, solver in PUBLISHED.items()
        }
        for condition in (QP_20, LP_20)
    }
    problem, quadratic = problems[QP_20], curves[QP_20]
    slow = problem.run(sps, "SPS", goal=AGREEMENT, budget=sps_budget)
    return {
        "figure 2": _early_images(problem, quadratic, out),
        "figure 3": _converged_images(problem, quadratic, slow, out),
        "figure 4": _against_sps(problem, quadratic | {"SPS": slow}, out),
        "figure 6": _both_penalties(problems, curves, out),
    }


def _early_images(problem, curves, out):
    rows = {
        name: {f"iteration {n}": curve.kept[n] for n in SHOWN_ITERATIONS}
        for name, curve in curves.items()
    }
    limits = 0.0, problem.solution.max().item()
    monitor.plot_images(rows, out / "figure2.png", grid=problem.scan.grid, limits=limits)
    return {name: {n: c.errors[n] for n in SHOWN_ITERATIONS} for name, c in curves.items()}


def _converged_images(problem, curves, slow, out):
    iterations = {name: c.projections.index(c.needed()) for name, c in curves.items()}
    images = {f"{name}, iteration {n}": curves[name].kept[n] for name, n in iterations.items()}
    images[f"SPS, iteration {slow.result.iterations}"] = slow.result.x
    monitor.plot_images(images, out / "figure3.png", grid=problem.scan.grid)
    monitor.plot_profiles(
        images, out / "figure3_profiles.png", grid=problem.scan.grid, unit="activity"
    )
    return iterations


def _against_sps(problem, curves, out):
    lines = {name: curve.line for name, curve in curves.items()}
    lines["reconstruct"] = problem.default_line
    monitor.plot_curves(lines, out / "figure4.png", xscale="log", **M_AXES)
    return {name: {"needed": c.needed(), "last M": c.errors[-1]} for name, c in curves.items()}


def _both_penalties(problems, curves, out):
    labelled = {
        f"{name}, {condition.penalty}": (problems[condition], curve)
        for condition, runs in curves.items()
        for name, curve in runs.items()
    }
    excess = {label: _excess(problem, curve) for label, (problem, curve) in labelled.items()}
    monitor.plot_curves(excess, out / "figure6_objective.png", **EXCESS_AXES)
    distances = {label: curve.line for label, (_, curve) in labelled.items()}
    monitor.plot_curves(distances, out / "figure6.png", **M_AXES)
    return {
        label: {"needed": curve.needed(), "share of the decrease left": _left(problem, curve)}
        for label, (problem, curve) in labelled.items()
    }


def _excess(problem, curve):
    least = problem.objective(problem.solution.double()).item()
    return curve.projections, [value - least for value in curve.values]


def _left(problem, curve):
    """How much of the objective's way down remains when M reaches 0.01."""
    projections, excess = _excess(problem, curve)
    return excess[projections.index(curve.needed())] / excess[0]


def initial_images(problem, starts, out):
    """Figure 5: PC after so many OSEM passes of so many subsets."""
    curves = {
        f"{passes} × {subsets}": problem.run(preconditioned(subsets=subsets, passes=passes))
        for passes, subsets in starts
    }
    excess = {label: _excess(problem, curve) for label, curve in curves.items()}
    monitor.plot_curves(excess, out / "figure5.png", **EXCESS_AXES)
    return {label: curve.needed() for label, curve in curves.items()}


def backgrounds(curves, out):
    """Figure 7: Table III's runs, with the total counts held and with the true counts held."""
    groups = {
        "261 M in all": (TABLE_III[1], QP_4, TABLE_III[0]),
        "111 M trues": (TABLE_III[3], QP_4, TABLE_III[2]),
    }
    panels = {
        f"{name}, {group}": {f"TBR {c.trues / c.background:.2f}": curves[c][name] for c in members}
        for group, members in groups.items()
        for name in PUBLISHED
    }
    lines = {title: {k: c.line for k, c in runs.items()} for title, runs in panels.items()}
    monitor.plot_curves(lines, out / "figure7.png", **M_AXES)
    return {
        title: {k: {"start": c.errors[0], "iteration 5": c.errors[5]} for k, c in runs.items()}
        for title, runs in panels.items()
    }
