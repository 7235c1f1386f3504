"""Glandular fraction and volume of breasts whose outline is not given.

The breasts are those of `_breasts.py`, 25 to 78 mm thick, with scatter from `monte_carlo.py`. No
seed used here served to choose the fit's constants. Some are reconstructed again with their
thickness misstated by 3 mm. `--breast-scan` reconstructs and draws that of docs/data.md instead.
"""

import json
import time
import warnings
from dataclasses import replace

import numpy as np
import torch

import _breasts
import _study
import ctorch
from ctorch import io, phantoms

# Fifteen in a row, and the next four that are over 60 mm thick and scanned over 15°.
SEEDS = [*range(1001, 1016), 1032, 1041, 1090, 1096]
MISSTATED = 3.0  # mm


def with_thickness(scan, change):
    """The scan with the top of its grid moved up by `change` mm."""
    grid = scan.grid
    spacing = (grid.spacing[0] + change / grid.shape[0], *grid.spacing[1:])
    center = (grid.center[0] + change / 2, *grid.center[1:])
    return replace(scan, grid=ctorch.Grid(grid.shape, spacing, center))


def errors(breast, scan, **options):
    """In points of glandular fraction, in percent of volume and in mm, with the defaults."""
    measured = io.measurement(scan, _breasts.TISSUES, scatter="auto")
    summary = measured.summary(measured.reconstruct(**options))
    found, outline = summary["breast"], summary["outline"]
    return {
        "fraction": 100 * (found["glandular_fraction"] - breast.fraction),
        "volume": 100 * (found["volume_cm3"] / breast.volume - 1),
        "thickness": outline["thickness_mm"] - breast.grid.extent[0],
        "points_per_mm": outline["points_per_mm"],
        "uncertainty": outline["uncertainty_points"],
        "misfit": summary["misfit"],
    }


def small_member():
    rng = np.random.default_rng(0)
    breast = _breasts.dome(rng, "cut", thickness=30, share=0.3, voxel=0.8, size=0.7)
    sweep = {"arc_deg": 40, "views": 5, "kvp": 28, "pixel": 1.0, "voxel": (3, 2, 2)}
    return breast, _breasts.scan_of(breast, **sweep, traced=50_000), sweep


def varied_set(seeds, misstated, quick):
    rows = []
    for number, seed in enumerate(seeds):
        breast, scan, settings = small_member() if quick else _breasts.member(seed, traced=400_000)
        row = settings | {"seed": seed, "glandular": breast.fraction}
        row["stated"] = errors(breast, scan, max_iter=30)
        if number < misstated:
            row["change"] = MISSTATED * (-1) ** number
            row["misstated"] = errors(breast, with_thickness(scan, row["change"]), max_iter=30)
        rows.append(row)
        print(row, flush=True)
    results = {"members": rows}
    for case in ("stated", "misstated"):
        for name in ("fraction", "volume", "thickness"):
            if values := [row[case][name] for row in rows if case in row]:
                sizes = np.abs(values)
                figures = np.mean(values), np.std(values), np.median(sizes), sizes.max()
                names = "bias", "deviation", "median size", "largest"
                results[f"{case} {name}"] = dict(zip(names, figures, strict=True))
                print(case, name, "bias, deviation, median size, largest:", np.round(figures, 2))
    return results


def breast_scan(out):
    folder = _study.public_data("breast_scan")
    tissues = [f"{folder / 'adipose.txt'}:0.92", f"{folder / 'glandular.txt'}:1.06"]
    began = time.process_time()
    measured = io.measurement(io.read_scan(folder / "scan.toml"), tissues, scatter="auto")
    result = measured.reconstruct()
    results = measured.summary(result) | {"cpu_seconds": time.process_time() - began}
    print(results)
    with np.load(folder / "truth.npz") as file:
        weights = torch.tensor(file["weights"]) / 255
        grid = ctorch.Grid(weights.shape[1:], file["spacing"].tolist(), file["center"].tolist())
    images = {"truth": phantoms.resample(weights, grid, measured.grid), "ctorch": result.x}
    truth = json.loads((folder / "truth.json").read_text())
    draw(images, {"truth": truth, "ctorch": results["breast"]}, measured.grid, out / "breast.png")
    return results


def draw(images, figures, grid, path):
    """The middle slice and a section through the nipple, with air black, fat grey, glands white."""
    from matplotlib.figure import Figure

    filled = images["truth"].sum(0)
    columns, rows = (filled.sum(axes).nonzero()[:, 0] for axes in ((0, 1), (0, 2)))
    left, right, front = columns[0] - 3, columns[-1] + 4, rows[-1] + 4
    nipple = filled[:, rows[-1]].sum(0).argmax()
    widths = float(right - left) * grid.spacing[2], grid.extent[0]
    figure = Figure(figsize=(6, 5.6), layout="constrained")
    for (top, side), (name, x) in zip(
        figure.subplots(2, 2, width_ratios=widths), images.items(), strict=True
    ):
        shown, style = (0.3 * x[0] + x[1]).numpy(), {"cmap": "gray", "vmin": 0, "vmax": 1}
        aspects = [grid.spacing[1] / grid.spacing[axis] for axis in (2, 0)]
        top.imshow(shown[len(shown) // 2, :front, left:right], aspect=aspects[0], **style)
        side.imshow(shown[:, :front, nipple].T, aspect=aspects[1], **style)
        fraction, volume = figures[name]["glandular_fraction"], figures[name]["volume_cm3"]
        top.set_title(f"{name}: {100 * fraction:.1f} % glandular, {volume:.0f} cm³")
        side.set_title("from the side")
        top.set_axis_off()
        side.set_axis_off()
    figure.savefig(path, dpi=110)


def main(argv=None):
    parser = _study.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS, help="of the breasts")
    parser.add_argument("--misstated", type=int, default=6, help="how many of them to misstate")
    parser.add_argument("--breast-scan", action="store_true", help="that one scan instead")
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if args.breast_scan:
            results = breast_scan(args.out)
        else:
            seeds, misstated = (SEEDS[:1], 0) if args.quick else (args.seeds, args.misstated)
            results = varied_set(seeds, misstated, args.quick)
    return _study.save_results(args.out, results)


if __name__ == "__main__":
    main()
