"""Train an unrolled network for two-material spectral CT, and set it against tuned TV.

Run it again with the same flags to resume. Under torchrun the ranks share each batch:

    torchrun --nproc-per-node 2 experiments/train_unrolled.py --out DIR
"""

import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset, default_collate
from torch.utils.tensorboard import SummaryWriter
from torchvision.transforms import v2

import _study
import _tuned_tv
import ctorch
from ctorch import distributed, geometry, learn, monitor, objectives, phantoms, physics

MATERIALS = ("water", "bone")
PHOTONS = 1e5  # a ray
BIN_EDGES_KEV = (20, 50, 70, 121)
BATCH = 4  # over all ranks
LEARNING_RATES = [3e-3, 2e-2]
CHECKPOINT_VERSION = 1
TRAINING_SEED, VALIDATION_SEED, TEST_SEED = 0, 1, 2


class Size(NamedTuple):
    pixels: int
    views: int
    layers: int
    width: int
    updates: int
    save_every: int
    unseen: int


FULL = Size(pixels=64, views=32, layers=6, width=12, updates=800, save_every=100, unseen=24)
QUICK = Size(pixels=16, views=12, layers=2, width=4, updates=16, save_every=8, unseen=2)


def scanner(pixels: int, views: int) -> tuple[ctorch.PolyenergeticModel, ctorch.PolyenergeticModel]:
    """A photon-counting fan-beam scan of a 128 mm field: on its grid, and on one twice as fine."""
    grid = ctorch.Grid((pixels, pixels), spacing=128 / pixels)
    scan = geometry.fan_beam(
        angles_deg=torch.arange(views) * 360 / views,
        detector_shape=(3 * pixels // 2,),
        pixel_size=180 / pixels,
        source_to_axis=400.0,
        source_to_detector=800.0,
    )
    spectrum = physics.Spectrum.tube(kvp=120, filters={"Al": 2.5, "Cu": 0.2}, step=4.0)
    attenuation = physics.attenuation_table(MATERIALS, spectrum.energies)
    response = physics.counting_response(spectrum.scaled(PHOTONS), BIN_EDGES_KEV)
    coarse, fine = (
        ctorch.PolyenergeticModel(ctorch.Projector(cells, scan), attenuation, response)
        for cells in (grid, grid.resampled((2 * pixels, 2 * pixels)))
    )
    return coarse, fine


class Network(nn.Module):
    """FISTA on the log data, with a learned preconditioner and a U-Net as each proximal map."""

    def __init__(self, model: ctorch.PolyenergeticModel, example: tuple, size: Size) -> None:
        super().__init__()
        self.model = model
        counts, truth = example
        self.solver = learn.Unrolled(
            "fista",
            steps=size.layers,
            prox=[learn.UNet(len(MATERIALS), width=size.width) for _ in range(size.layers)],
            preconditioner=learn.RampPreconditioner(self.data_term(counts), truth),
        )

    def data_term(self, counts: Tensor) -> objectives.DataTerm:
        return objectives.LeastSquares(self.model, counts.clamp_min(0.5), log=True)

    def forward(self, counts: Tensor) -> Tensor:
        start = counts.new_zeros(len(counts), *self.model.volume_shape)
        return self.solver(self.data_term(counts), start)


def psnr(x: Tensor, truth: Tensor) -> Tensor:
    """In dB for a range of 1, as `(phantoms, materials)`."""
    return -10 * (x - truth).square().mean((-2, -1)).log10()


def train(network: Network, scans: Dataset, validation: list, size: Size, out: Path) -> float:
    """Train to the last update, from the checkpoint if there is one. Returns the CPU seconds."""
    device = next(network.parameters()).device
    # The few step lengths and gains have far to go, so they learn faster than the U-Nets.
    solver = network.solver
    groups = [solver.prox.parameters(), [solver.log_steps, *solver.preconditioner.parameters()]]
    optimizer = torch.optim.Adam([{"params": group} for group in groups], betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, LEARNING_RATES, total_steps=size.updates, pct_start=0.08, cycle_momentum=False
    )
    parts = {"network": network, "optimizer": optimizer, "schedule": schedule}
    path, done, began = out / "checkpoint.pt", 0, time.process_time()
    if path.exists():
        saved = torch.load(path, map_location=device)
        if (saved["version"], saved["size"]) != (CHECKPOINT_VERSION, tuple(size)):
            raise SystemExit(
                f"{path} belongs to a run of another size, {Size(*saved['size'])}; "
                "give the same --quick and --updates, or choose another --out"
            )
        for name, part in parts.items():
            part.load_state_dict(saved[name])
        done, began = saved["updates"], began - saved["cpu_seconds"]

    # Each pair depends on its index alone, so this is all it takes to resume and to share the work.
    ranks = distributed.world_size()
    indices = range(done * BATCH + distributed.rank(), size.updates * BATCH, ranks)
    loader = DataLoader(scans, batch_size=BATCH // ranks, sampler=indices)
    parallel = DistributedDataParallel(network) if ranks > 1 else network
    writer = (
        SummaryWriter(out / "tensorboard", purge_step=done + 1) if distributed.is_main() else None
    )

    for update, (counts, truth) in enumerate(loader, done + 1):
        loss = -psnr(parallel(counts.to(device)), truth.to(device)).mean()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 10.0, error_if_nonfinite=True)
        optimizer.step()
        schedule.step()
        if writer is None:
            continue
        writer.add_scalar("psnr/training", -loss.item(), update)
        if update % size.save_every == 0 or update == size.updates:
            with torch.no_grad():
                x, truth = network(validation[0].to(device)).cpu(), validation[1]
            writer.add_scalar("psnr/validation", psnr(x, truth).mean(), update)
            writer.add_image("slices", monitor.slice_grid(x[0], truth=truth[0]), update)
            writer.flush()
            print(f"update {update} of {size.updates}: {psnr(x, truth).mean():.2f} dB", flush=True)
            saved = {name: part.state_dict() for name, part in parts.items()}
            saved |= {"version": CHECKPOINT_VERSION, "size": tuple(size), "updates": update}
            with ctorch.io.atomic_write(path, overwrite=True) as scratch:
                torch.save(saved | {"cpu_seconds": time.process_time() - began}, scratch)
    if writer is not None:
        writer.close()
    return time.process_time() - began


def head(grid: ctorch.Grid) -> Tensor:
    """The Shepp-Logan head with a skull of bone, which is unlike anything in the training."""
    image = phantoms.shepp_logan(grid, samples=1)
    skull = image > 0.9
    return torch.stack([(image / 0.3).clamp(max=1) * ~skull, skull.to(image)])


def compare(
    network: Network, counts: Tensor, truth: Tensor, tv: _tuned_tv.Settings, picture: Path
) -> dict:
    """The network and TV on the same scans, one at a time. Each figure is a median over them."""
    term, began = network.data_term(counts[:1]), time.process_time()
    with torch.no_grad():
        learned = torch.cat([network(scan) for scan in counts.split(1)])
        seconds = (time.process_time() - began) / len(counts)
        network.solver(term, torch.zeros_like(truth[:1]))  # The term counts the projections.
    classical, cost = _tuned_tv.best(network.model, counts, truth, psnr, tv)
    columns = {"truth": truth[0], "tuned TV": classical[0], "unrolled network": learned[0]}
    rows = {name: {k: v[m] for k, v in columns.items()} for m, name in enumerate(MATERIALS)}
    monitor.plot_images(rows, picture, grid=network.model.projector.grid, limits=(0, 1))

    def scores(x: Tensor) -> dict:
        each = psnr(x, truth)
        return {"psnr": each.mean(1).quantile(0.5), "psnr_by_material": each.quantile(0.5, dim=0)}

    gains = (psnr(learned, truth) - psnr(classical, truth)).mean(1)
    return {
        "network": scores(learned) | {"projections": term.projections, "cpu_seconds": seconds},
        "tv": scores(classical) | cost,
        "gain_db": _study.spread(gains.tolist()),
    }


def evaluate(network: Network, scans: partial, size: Size, out: Path, quick: bool) -> dict:
    """Compare on unseen phantoms. TV is tuned on the first few of those that score it."""
    counts, truth = default_collate(list(scans(size.unseen, seed=TEST_SEED)))
    tuned_on, trials = (1, 8) if quick else (4, 60)
    tv = _tuned_tv.tune(network.model, counts[:tuned_on], truth[:tuned_on], psnr, trials)
    results = compare(network, counts, truth, tv, out / "comparison.png")
    unlike = default_collate(list(scans(1, phantom=head, seed=TEST_SEED)))
    return results | {
        "head": compare(network, *unlike, tv, out / "head.png"),
        "tv_settings": tv._asdict(),
        "parameters": sum(parameter.numel() for parameter in network.parameters()),
    }


def prepare(size: Size) -> tuple[Network, partial]:
    """The untrained network, and a maker of data sets for it."""
    torch.manual_seed(0)
    model, fine = scanner(size.pixels, size.views)
    phantom = partial(phantoms.random_ellipsoids, materials=len(MATERIALS), samples=1)
    scans = partial(learn.SimulatedScans, fine, phantom=phantom, truth_grid=model.projector.grid)
    return Network(model, scans(1, seed=TRAINING_SEED)[0], size), scans


def main(argv: list[str] | None = None) -> dict | None:
    flags = _study.parser(__doc__)
    flags.add_argument("--updates", type=int, help=f"batches to train on; default: {FULL.updates}")
    args = flags.parse_args(argv)
    size = QUICK if args.quick else FULL
    if args.updates is not None:
        if args.updates < QUICK.updates:
            flags.error(f"--updates must be at least {QUICK.updates}, got {args.updates}")
        size = size._replace(updates=args.updates)
    with distributed.session():
        if BATCH % distributed.world_size():
            raise SystemExit(f"{distributed.world_size()} ranks cannot share a batch of {BATCH}")
        network, scans = prepare(size)
        flips = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
        training = scans(size.updates * BATCH, transform=flips, seed=TRAINING_SEED)
        validation = default_collate(list(scans(BATCH, seed=VALIDATION_SEED)))
        network.to("cuda" if torch.cuda.is_available() else "cpu")
        seconds = train(network, training, validation, size, args.out)
        if not distributed.is_main():
            return None
    results = evaluate(network.cpu(), scans, size, args.out, args.quick)
    print(f"network {results['network']['psnr']:.2f} dB, tuned TV {results['tv']['psnr']:.2f} dB")
    return _study.save_results(args.out, results | {"training_cpu_seconds": seconds})


if __name__ == "__main__":
    main()
