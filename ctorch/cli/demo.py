"""`ctorch demo`."""

from argparse import ArgumentParser, Namespace

from ctorch.cli import options

_PHOTONS = 1e6


def add_arguments(parser: ArgumentParser) -> None:
    options.add_output_arguments(parser, default="ctorch-demo")


def run(args: Namespace) -> int:
    import torch

    from ctorch import io, phantoms
    from ctorch.cli import examples, solving
    from ctorch.cli.folder import Folder
    from ctorch.cli.job import Job

    folder = Folder(args.out, overwrite=args.overwrite, resume=args.resume)
    setup = examples.scanner_for("breast")
    assert setup.grid is not None
    breast = examples.drawn("breast", setup.grid)
    scan = examples.simulated(breast, setup, list(breast.names), photons=_PHOTONS, seed=0)
    truth = phantoms.resample(breast.values, breast.grid, setup.grid)
    job = Job(io.measurement(scan), list(breast.names), ["28 kV"], "Breast tomosynthesis demo")
    job.unit, job.truth = "fraction", truth
    job.options = {"constraint": "simplex", "start": torch.full_like(truth, 0.5), "max_iter": 150}
    job.facts = {"tube": str(scan.tube), "open-beam counts": _PHOTONS}
    return solving.solve(job, folder, args)
