"""Landi, Loli Piccolomini and Nagy (2019): hybrid NLCG for spectral tomosynthesis.

Tables 1 and 2 and the figures: accelerated gradient (AG), shifted L-BFGS and NLCG, all with
Armijo's search, without and with smoothed total variation.
"""

from pathlib import Path

import _study
from _tomosynthesis import Scan, Trace, box, noisy, plot_errors
from ctorch import Grid, minimize, monitor, objectives, optim, phantoms

EXTENT = (11.0, 64.0, 64.0)
VIEWS = 13
SOLVERS = {
    "AG": "bb",
    # The paper gives no bounds for μ = ‖g‖, so there are none.
    "LBFGS": optim.Descent(optim.ShiftedQuasiNewton(shift=(0.0, 1e30)), optim.Armijo()),
    "NLCG": optim.Descent(optim.ConjugateGradient(rule="hybrid"), optim.Armijo()),
}


def solve(
    scan: Scan, grid: Grid, name: str, level: float, weight: float, log_dir: Path | None = None
) -> Trace:
    """50 iterations without a penalty; with one, the paper's relative-change stop or 100."""
    objective = objectives.LeastSquares(scan.model, noisy(scan.expected, level))
    options = {"max_iter": 50}
    if weight:
        objective = objective + weight * objectives.TotalVariation(grid, smoothing=1e-2)
        options = {"max_iter": 100, "stop": optim.RelativeChange(1e-4)}
    trace = scan.trace(log_dir)
    trace.keep = [10]
    minimize(objective, scan.start, SOLVERS[name], callback=trace, **options)
    return trace


def compare(scan: Scan, grid: Grid, levels: list[float], weight: float, out: Path) -> dict:
    label = "tv" if weight else "plain"
    panels = {
        f"{level:g}": {
            name: solve(scan, grid, name, level, weight, out / "runs" / label / f"{level:g}" / name)
            for name in SOLVERS
        }
        for level in levels
    }
    plot_errors({f"noise {level}": row for level, row in panels.items()}, out, label)
    return panels


def table(panels: dict, *, penalised: bool) -> dict:
    def entry(level: str, trace: Trace) -> dict:
        early = 3 if level == "0.001" and not penalised else 10
        return {
            "early": trace.at(early),
            "best": trace.at(trace.best),
            "last": trace.at(trace.result.iterations),
            "status": trace.result.status,
        }

    return {
        level: {name: entry(level, trace) for name, trace in row.items()}
        for level, row in panels.items()
    }


def main(argv: list[str] | None = None) -> dict:
    args = _study.parser(__doc__).parse_args(argv)
    grid = box((5, 32, 32) if args.quick else (11, 128, 128), EXTENT)
    scan = Scan.of(phantoms.cirs(grid), grid, VIEWS)
    levels = [5e-4] if args.quick else [1e-4, 5e-4, 1e-3]
    # As in the paper, one weight is picked by trial and serves every method and noise level.
    weights = [1e-6, 3e-6] if args.quick else [1e-7, 3e-7, 1e-6, 3e-6, 1e-5]
    trials = [solve(scan, grid, "NLCG", 5e-4, weight).errors[-1] for weight in weights]
    weight = weights[trials.index(min(trials))]
    plain, tv = (compare(scan, grid, levels, w, args.out) for w in (0.0, weight))

    images = {
        label: {"truth": scan.truth[0]}
        | {name: t.kept.get(10, t.result.x)[0] for name, t in panels["0.0005"].items()}
        for label, panels in (("no penalty", plain), ("TV", tv))
    }
    title = "Glandular weights after 10 iterations, noise 5e-4"
    monitor.plot_images(images, args.out / "slices.png", grid=grid, limits=(0.4, 0.8), title=title)
    finals = {"no penalty": plain["0.0005"]["NLCG"].best_x, "TV": tv["0.0005"]["NLCG"].result.x}
    monitor.plot_profiles(
        {"truth": scan.truth[0]} | {label: x[0] for label, x in finals.items()},
        args.out / "profile.png",
        grid=grid,
        through=(EXTENT[0] / 2, 0.25 * EXTENT[1], 0),
        unit="glandular weight",
    )
    results = {
        "start_error": plain["0.0005"]["AG"].errors[0],
        "weight": weight,
        "weight_trials": {f"{w:g}": error for w, error in zip(weights, trials, strict=True)},
        "table1": table(plain, penalised=False),
        "table2": table(tv, penalised=True),
    }
    return _study.save_results(args.out, results)


if __name__ == "__main__":
    main()
