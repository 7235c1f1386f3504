"""Landi, Loli Piccolomini and Nagy (2017): shifted L-BFGS for polyenergetic tomosynthesis.

Tables 1 and 2, the sweep over μ, and the figures. As in the paper there is no penalty, and each
method is scored at its iterate of least error, which only a simulation can know.
"""

from pathlib import Path

import torch

import _study
from _tomosynthesis import Scan, Trace, box, noisy, plot_errors
from ctorch import methods, minimize, monitor, objectives, optim, phantoms
from ctorch.optim.shifted import Shift

EXTENT = (35.0, 62.0, 62.0)
VIEWS = 15
# The upper bound on μ for each noise level; the lower one is 0.1.
HIGHEST_SHIFT = {5e-4: 1e2, 1e-3: 1e2, 2e-3: 1e3, 5e-3: 1e3}
# The paper's bounds belong to a scale of the data that it does not give. We fix it by ‖JᵀJ‖.
LARGEST_CURVATURE = 1e3


def solver(name: str, shift: Shift) -> optim.Method | str:
    if name == "GR":
        return "bb"
    if name == "LM":
        return methods.levenberg_marquardt(shift=shift)
    where = {"LBFGS1": "matrix", "LBFGS2": "pairs"}[name]
    return optim.Descent(optim.ShiftedQuasiNewton(shift=shift, where=where), optim.Armijo())


class Study:
    def __init__(self, size: int, *, textured: bool = False) -> None:
        self.grid = box((7, size, size), EXTENT)
        weights = phantoms.four_spheres(self.grid, texture=self.grid.shape if textured else None)
        self.scan = Scan.of(weights, self.grid, VIEWS)
        model, start = self.scan.model, self.scan.start
        curvature = objectives.LeastSquares(model, self.scan.expected).curvature(
            model.projector(start)
        )[0]
        self.scale = LARGEST_CURVATURE / optim.power_method(
            lambda v: model.projector.adjoint(curvature * model.projector(v)), start
        )

    def solve(self, name: str, level: float, shift: Shift, log_dir: Path | None = None) -> Trace:
        data = noisy(self.scan.expected, level)
        objective = self.scale * objectives.LeastSquares(self.scan.model, data)
        trace = self.scan.trace(log_dir, patience={"LM": 2, "GR": 30}.get(name, 10))
        max_iter = {"LM": 50, "GR": 1000}.get(name, 200)
        minimize(objective, self.scan.start, solver(name, shift), max_iter=max_iter, callback=trace)
        return trace


def small_phantom(study: Study, levels: list[float], out: Path) -> dict:
    """Table 1 and Figure 5."""
    panels = {
        f"{level:g}": {
            name: study.solve(
                name, level, (0.1, HIGHEST_SHIFT[level]), out / "runs" / f"{level:g}" / name
            )
            for name in ("LBFGS1", "LBFGS2", "LM", "GR")
        }
        for level in levels
    }
    plot_errors({f"noise {level}": row for level, row in panels.items()}, out, "small")
    return {level: table_row(row) for level, row in panels.items()}


def sweep(study: Study, levels: list[float], shifts: list[float], out: Path) -> dict:
    """Figure 4: fixed values of μ."""
    found = {
        f"{level:g}": {
            name: [(t := study.solve(name, level, shift)).at(t.best) for shift in shifts]
            for name in ("LBFGS1", "LBFGS2")
        }
        for level in levels
    }
    curves = {
        f"{figure}, noise {level}": {
            name: (shifts, [run[figure] for run in runs]) for name, runs in row.items()
        }
        for figure in ("error", "seconds")
        for level, row in found.items()
    }
    monitor.plot_curves(curves, out / "sweep.png", xlabel="μ", xscale="log")
    return {"shifts": shifts, **found}


def full_phantoms(size: int, out: Path) -> dict:
    """Table 2 and Figures 6 to 9."""
    panels, images = {}, {}
    for phantom, highest in (("P1", 1e2), ("P2", 1e3)):
        study = Study(size, textured=phantom == "P2")
        panels[phantom] = {
            name: study.solve(name, 2e-3, (0.1, highest), out / "runs" / phantom / name)
            for name in ("LBFGS1", "LBFGS2", "GR")
        }
        truth = study.scan.model.expand(study.scan.truth)
        found = study.scan.model.expand(panels[phantom]["LBFGS1"].best_x)
        images[phantom] = {
            f"{tissue}, {label}": weights[index]
            for index, tissue in enumerate(("adipose", "glandular"))
            for label, weights in (("truth", truth), ("LBFGS1", found))
        }
        monitor.plot_profiles(
            {"truth": truth[0], "LBFGS1": found[0], "error": found[0] - truth[0]},
            out / f"profile_{phantom}.png",
            grid=study.grid,
            through=(EXTENT[0] / 2, -0.22 * EXTENT[1], 0),
            unit="adipose weight",
        )
    monitor.plot_images(images, out / "slices.png", grid=study.grid, limits=(0.2, 0.8))
    plot_errors(panels, out, "full")
    return {phantom: table_row(row) for phantom, row in panels.items()}


def table_row(traces: dict[str, Trace]) -> dict:
    start = {"start_error": traces["GR"].errors[0]}
    return start | {
        name: trace.at(trace.best) | {"last_error": trace.errors[-1]}
        for name, trace in traces.items()
    }


def main(argv: list[str] | None = None) -> dict:
    args = _study.parser(__doc__).parse_args(argv)
    study = Study(15 if args.quick else 31)
    levels = [2e-3, 5e-3] if args.quick else list(HIGHEST_SHIFT)
    shifts = [1e-6, 1e3] if args.quick else torch.logspace(-6, 9, 16).tolist()
    results = {
        "table1": small_phantom(study, levels, args.out),
        "sweep": sweep(study, [5e-3] if args.quick else [1e-3, 5e-3], shifts, args.out),
        "table2": full_phantoms(21 if args.quick else 129, args.out),
    }
    return _study.save_results(args.out, results)


if __name__ == "__main__":
    main()
