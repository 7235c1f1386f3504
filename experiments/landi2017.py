"""Landi, Loli Piccolomini and Nagy (2017): shifted L-BFGS for polyenergetic tomosynthesis.

Tables 1 and 2, the figures, and a sweep over the spheres' radius, which the paper does not give.
There is no penalty. Each run is scored where the paper's rule stops it, and at its least error.
Both need the truth, which only a simulation knows.
"""

import itertools
import math
from pathlib import Path

import torch

import _study
from _tomosynthesis import Scan, box, noisy
from _trace import Trace, plot_errors
from ctorch import methods, minimize, monitor, objectives, optim, phantoms
from ctorch.optim.shifted import Shift

EXTENT = (35.0, 62.0, 62.0)
VIEWS = 15
# The upper bound on μ for each noise level; the lower one is 0.1.
HIGHEST_SHIFT = {5e-4: 1e2, 1e-3: 1e2, 2e-3: 1e3, 5e-3: 1e3}
# The paper's limit on the iterations of L-BFGS.
PRINTED_LIMIT = 50
# Of the spheres, in mm.
RADIUS = 0.11 * EXTENT[1]
TISSUES = ("adipose", "glandular")


def solver(name: str, shift: Shift) -> optim.Method | str:
    if name == "GR":
        return "bb"
    if name == "LM":
        return methods.levenberg_marquardt(shift=shift)
    where = {"LBFGS1": "matrix", "LBFGS2": "pairs"}[name]
    return optim.Descent(optim.ShiftedQuasiNewton(shift=shift, where=where), optim.Armijo())


class Study:
    def __init__(self, size: int, *, textured: bool = False, radius: float = RADIUS) -> None:
        self.grid = box((7, size, size), EXTENT)
        texture = self.grid.shape if textured else None
        weights = phantoms.four_spheres(self.grid, radius=radius / EXTENT[1], texture=texture)
        self.scan = Scan.of(weights, self.grid, VIEWS)
        self.scale = self.scan.misfit_scale()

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
    """Figure 4: fixed values of μ against rule (18)."""
    found: dict = {}
    curves: dict = {}
    exponents = [math.log10(shift) for shift in shifts]
    for level in levels:
        row = found[f"{level:g}"] = {}
        for name in ("LBFGS1", "LBFGS2"):
            rule = scores(name, study.solve(name, level, (0.1, HIGHEST_SHIFT[level])))
            fixed = [scores(name, study.solve(name, level, shift)) for shift in shifts]
            row[name] = {"rule": rule, "fixed": fixed}
            for figure in ("error", "seconds"):
                panel = curves.setdefault(f"{figure}, noise {level:g}", {})
                panel[name] = exponents, [run["printed"][figure] for run in fixed]
                panel[f"{name}, rule (18)"] = exponents, [rule["printed"][figure]] * len(shifts)
    monitor.plot_curves(curves, out / "sweep.png", xlabel="log₁₀ μ")
    return {"shifts": shifts, **found}


def radius_sweep(sizes: tuple[int, int], levels: list[float], radii: list[float]) -> dict:
    """The least errors of LBFGS1 in Table 1, and for P1 in Table 2, with other spheres."""
    found = {}
    for radius in radii:
        small, full = (Study(size, radius=radius) for size in sizes)
        traces = {
            f"{level:g}": small.solve("LBFGS1", level, (0.1, HIGHEST_SHIFT[level]))
            for level in levels
        }
        on_full = full.solve("LBFGS1", 2e-3, (0.1, 1e2))
        found[f"{radius:g}"] = {
            "start_error": traces[f"{levels[0]:g}"].errors[0],
            "table1": {level: min(trace.errors) for level, trace in traces.items()},
            "table2": {"start_error": on_full.errors[0], "error": min(on_full.errors)},
        }
    return found


def full_phantoms(size: int, out: Path) -> dict:
    """Table 2, and Figures 1 to 3 and 6 to 9."""
    panels, images, profiles = {}, {}, {}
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
            for index, tissue in enumerate(TISSUES)
            for label, weights in (("truth", truth), ("LBFGS1", found))
        }
        # The paper's row 64 would pass between our spheres.
        line = 0, 3, int(0.28 * size)
        profiles[phantom] = {"truth": truth[line], "LBFGS1": found[line]}
        profiles[f"{phantom}, error"] = {"LBFGS1": (found - truth)[line]}
        if phantom == "P1":
            layers = {
                tissue: {f"slice {z + 1}": layer for z, layer in enumerate(weights)}
                for tissue, weights in zip(TISSUES, truth, strict=True)
            }
            monitor.plot_images(layers, out / "layers.png", grid=study.grid, limits=(0.2, 0.8))
    monitor.plot_images(images, out / "slices.png", grid=study.grid, limits=(0.2, 0.8))
    monitor.plot_curves(profiles, out / "profiles.png", xlabel="column", ylabel="adipose weight")
    plot_errors(panels, out, "full")
    return {phantom: table_row(row) for phantom, row in panels.items()}


def scores(name: str, trace: Trace) -> dict:
    """A run at the paper's stop, which is before its error first rises, and at its least error."""
    errors = trace.errors[: PRINTED_LIMIT + 1] if name.startswith("LBFGS") else trace.errors
    rises = (k for k, (now, then) in enumerate(itertools.pairwise(errors)) if now <= then)
    return {
        "printed": trace.at(next(rises, len(errors) - 1)),
        "least": trace.at(trace.best),
        "last_error": trace.errors[-1],
    }


def table_row(traces: dict[str, Trace]) -> dict:
    start = {"start_error": traces["GR"].errors[0]}
    return start | {name: scores(name, trace) for name, trace in traces.items()}


def main(argv: list[str] | None = None) -> dict:
    args = _study.parser(__doc__).parse_args(argv)
    small, full = (15, 21) if args.quick else (31, 129)
    study = Study(small)
    levels = [2e-3, 5e-3] if args.quick else list(HIGHEST_SHIFT)
    shifts = [1e-6, 1e3] if args.quick else torch.logspace(-6, 9, 16).tolist()
    radii = [5.0, RADIUS] if args.quick else [3.0, 4.0, 5.0, 6.0, RADIUS, 8.0]
    results = {
        "table1": small_phantom(study, levels, args.out),
        "sweep": sweep(study, [5e-3] if args.quick else [1e-3, 5e-3], shifts, args.out),
        "radii": radius_sweep((small, full), levels, radii),
        "table2": full_phantoms(full, args.out),
    }
    return _study.save_results(args.out, results)


if __name__ == "__main__":
    main()
