"""How good are the choices that `reconstruct` makes without seeing the truth?

1. On P1 at four noise levels, against the best unregularised iterate.
2. On P1, P2, CIRS and the FDA phantom, simulated on a finer grid, against the best strength.
3. With data and spectrum in units a million times smaller or larger.
"""

import functools
import math

import _study
import _tomosynthesis as tomo
import ctorch
import victre
from ctorch import monitor, phantoms

LEVELS = (5e-4, 1e-3, 2e-3, 5e-3)
STRENGTHS = [10 ** (k / 2) for k in range(2, -5, -1)]
SMALL = tomo.box((7, 31, 31), (35, 62, 62))
CIRS = tomo.box((11, 128, 128), (11, 64, 64))
GAUSSIAN = {"noise": "gaussian", "constraint": "simplex"}


def model_on(grid, projector):
    A = ctorch.Projector(grid, projector.geometry)
    return ctorch.PolyenergeticModel(A, tomo.tissues(), tomo.response())


def simulate(draw, grid, views, level, finer=1):
    projector = tomo.projector(grid, views)
    fine = grid.resampled([finer * n for n in grid.shape])
    weights = draw(fine)
    data = tomo.noisy(model_on(fine, projector)(weights), level)
    return victre.Case(model_on(grid, projector), data, phantoms.resample(weights, fine, grid))


def against_early_stopping(level, quick):
    model, data, truth = simulate(phantoms.four_spheres, SMALL, 15, level)
    solve = functools.partial(ctorch.reconstruct, model, data, **GAUSSIAN)
    errors = []
    solve(
        penalty=None,
        strength=0,
        max_iter=20 if quick else 80,
        callback=lambda now: errors.append(monitor.relative_error(now.x, truth)),
    )
    runs = {"stopped_by_discrepancy": solve(penalty=None), "default": solve()}
    if not quick:
        runs["strength_by_discrepancy"] = solve(strength="discrepancy")
    row = {"start": errors[0], "best_iterate": min(errors)}
    row |= {name: monitor.relative_error(run.x, truth) for name, run in runs.items()}
    deviation = (data - model(truth)).std().item()
    return row | {
        "ratio": row["default"] / row["best_iterate"],
        "noise_estimate_over_truth": runs["default"].choices.noise_level[0] / deviation,
    }


def against_best_strength(case, options, strengths):
    model, data, truth = case
    solve = functools.partial(ctorch.reconstruct, model, data, **options)
    default = solve()
    # Each run starts from the nearest finished one, so that none is less converged than ours.
    chosen, images, errors = default.choices.strength, {}, {}
    images[chosen] = default.x
    for strength in sorted(strengths, key=lambda s: abs(math.log(s / chosen))):
        nearest = min(images, key=lambda s, at=strength: abs(math.log(s / at)))
        images[strength] = solve(strength=strength, start=images[nearest], max_iter=120).x
        errors[strength] = monitor.relative_error(images[strength], truth)
    best, error = min(errors, key=errors.get), monitor.relative_error(default.x, truth)
    return {
        "start": monitor.relative_error(solve(max_iter=0).x, truth),
        "default": error,
        "strength": chosen,
        "iterations": default.iterations,
        "best": errors[best],
        "best_strength": best,
        "ratio": error / errors[best],
        "curve": list(zip(*sorted(errors.items()), strict=True)),
    }


def mismatched_cases(quick):
    yield "P1", simulate(phantoms.four_spheres, SMALL, 15, 2e-3, finer=2), GAUSSIAN
    if not quick:
        textured = functools.partial(phantoms.four_spheres, texture=SMALL.shape)
        yield "P2", simulate(textured, SMALL, 15, 2e-3, finer=2), GAUSSIAN
        yield "CIRS", simulate(phantoms.cirs, CIRS, 13, 2e-3, finer=2), GAUSSIAN
        breast = victre.simulate(quick=False)
        yield "FDA", breast, {"constraint": "simplex", "support": breast.truth.sum(0)}


def change_with_units():
    model, data, _ = simulate(phantoms.four_spheres, SMALL, 15, 2e-3)

    def image(scale):
        scaled = ctorch.PolyenergeticModel(model.projector, tomo.tissues(), scale * model.response)
        return ctorch.reconstruct(scaled, scale * data, **GAUSSIAN).x

    plain = image(1.0)
    return {f"{scale:g}": monitor.relative_error(image(scale), plain) for scale in (1e-6, 1e6)}


def main(argv=None):
    args = _study.parser(__doc__).parse_args(argv)
    results = {"early_stopping": {}, "best_strength": {}}
    for level in LEVELS[-1:] if args.quick else LEVELS:
        row = results["early_stopping"][f"{level:g}"] = against_early_stopping(level, args.quick)
        print(f"P1 at noise {level:g}: {row}", flush=True)
    if not args.quick:
        results["change_with_units"] = change_with_units()
        print(f"relative change with the units: {results['change_with_units']}", flush=True)
    for name, case, options in mismatched_cases(args.quick):
        row = against_best_strength(case, options, STRENGTHS[1:4] if args.quick else STRENGTHS)
        results["best_strength"][name] = row
        print(f"{name} from a finer grid: {row}", flush=True)
    panels = {}
    for name, row in results["best_strength"].items():
        strengths, errors = row["curve"]
        level = [row["default"]] * len(strengths)
        panels[name] = {"given strength": (strengths, errors), "default": (strengths, level)}
    monitor.plot_curves(
        panels, args.out / "strength.png", xlabel="strength", ylabel="relative error", xscale="log"
    )
    return _study.save_results(args.out, results)


if __name__ == "__main__":
    main()
