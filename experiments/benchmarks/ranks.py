"""Two ranks of one thread against one, and the traffic between them, on this machine.

It times L-BFGS iterations on a two-material cone-beam problem with TV.
"""

import argparse
import json
import os
import socket
import time
from unittest import mock

import torch
import torch.distributed as dist
import torch.multiprocessing as multiprocessing

import ctorch
from ctorch import distributed, geometry, objectives, phantoms, physics


def pose(pixels: int, views: int, own: slice) -> tuple[objectives.Objective, torch.Tensor]:
    grid = ctorch.Grid((pixels,) * 3, spacing=128 / pixels)
    scan = geometry.cone_beam(
        angles_deg=torch.arange(views) * 360 / views,
        detector_shape=(pixels, pixels),
        pixel_size=205 / pixels,
        source_to_axis=750.0,
        source_to_detector=1200.0,
    )
    energies = torch.linspace(30, 100, 36)
    attenuation = torch.stack([0.017 + 500 / energies**3, 0.03 + 6000 / energies**3], dim=1)
    response = 3e3 * torch.stack([energies < 60, energies >= 60], dim=1)
    model = physics.PolyenergeticModel(
        distributed.projector(grid, scan[own]), attenuation, response
    )
    generator = torch.Generator().manual_seed(0)
    truth = phantoms.random_ellipsoids(grid, materials=2, samples=1, generator=generator)
    objective = objectives.Poisson(model, model(truth)) + objectives.TotalVariation(grid)
    return objective, truth / 2


def measure(args: argparse.Namespace) -> dict[str, float]:
    objective, start = pose(args.pixels, args.views, distributed.own_views(args.views))
    marks = []
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as exchange:
        result = ctorch.minimize(
            objective,
            start,
            bounds=(0, None),
            max_iter=args.iterations,
            callback=lambda _: marks.append(
                (time.perf_counter(), time.process_time(), exchange.call_count)
            ),
        )
    sent = [call.args[0].nbytes for call in exchange.call_args_list[marks[0][2] :]]
    return {
        "seconds_an_iteration": (marks[-1][0] - marks[0][0]) / result.iterations,
        "cpu_seconds_an_iteration": (marks[-1][1] - marks[0][1]) / result.iterations,
        "exchanges_an_iteration": len(sent) / result.iterations,
        "bytes_an_iteration": sum(sent) / result.iterations,
        "volume_bytes": start.nbytes,
        "objective": result.value,
    }


def one_rank(rank: int, args: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # a processor each, whatever the scheduler thinks
        processors = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {processors[rank % len(processors)]})
    os.environ["RANK"] = str(rank)
    alone = measure(args) if rank == 0 else {}
    with distributed.session():
        shared = measure(args)
    if rank == 0:
        speed_up = alone["seconds_an_iteration"] / shared["seconds_an_iteration"]
        print(json.dumps({"one": alone, "two": shared, "speed_up": speed_up}, indent=2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=96)
    parser.add_argument("--views", type=int, default=180)
    parser.add_argument("--iterations", type=int, default=8)
    args = parser.parse_args()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), WORLD_SIZE="2")
    multiprocessing.spawn(one_rank, (args,), nprocs=2)


if __name__ == "__main__":
    main()
