"""A tomosynthesis of 131 million voxels, from counts to a finished image, with the defaults."""

import argparse
import time
from pathlib import Path

import torch
import workloads

import ctorch
from ctorch import monitor, phantoms


def main(argv=None):
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--out", type=Path, required=True, help="folder for the picture")
    flags.add_argument("--threads", type=int, default=2)
    flags.add_argument("--max-iter", type=int)
    args = flags.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(args.threads)
    print(workloads.machine())

    grid, scan = workloads.clinical()
    model, counts = workloads.breast_scan(grid, scan)
    began = time.perf_counter()
    result = ctorch.reconstruct(
        model, counts, constraint="simplex", max_iter=args.max_iter, progress=True
    )
    print(result.choices)
    print(
        f"{len(result.history) - 1} iterations in {time.perf_counter() - began:.0f} s "
        f"({result.reason}), peak {workloads.peak_gigabytes():.2f} GB, misfit {result.misfit:.3f}"
    )

    found, truth = result.x[1], phantoms.breast(grid, samples=1)[1]
    flat = truth.mean().expand_as(truth)
    errors = (monitor.relative_error(image, truth) for image in (flat, found))
    print("error of the glandular fraction: {:.3f} at the start, {:.3f} now".format(*errors))
    monitor.plot_images(
        {"truth": truth, "reconstruction": found}, args.out / "clinical.png", grid=grid
    )


if __name__ == "__main__":
    main()
