"""The fused polyenergetic sum, value and gradient, beside the same formula in plain torch."""

import argparse

import torch
import workloads
from workloads import best_time

from ctorch import physics
from ctorch.operators import backends, log_transmission


def tomosynthesis_tables():
    spectrum = workloads.breast_spectrum()
    table = physics.attenuation_table(["adipose", "glandular"], spectrum.energies)
    return table, physics.integrating_response(spectrum), (25.0, 25.0)


def photon_counting_tables():
    spectrum = physics.Spectrum.tube(kvp=120, filters={"Al": 3.0})
    spectrum = spectrum.resampled(torch.linspace(11, 120, 110, dtype=torch.float64))
    table = physics.attenuation_table(["water", "iodine", "gadolinium"], spectrum.energies)
    edges = [20, 33, 50, 65, 85, 121]
    # With spill-over every bin sees most energies, so the sum can skip few of them.
    response = physics.counting_response(spectrum, edges, resolution=8.0, tail=0.2)
    return table, response, (200.0, 0.05, 0.05)


def fused(paths, attenuation, response):
    return log_transmission(paths, attenuation, response).exp()


def plain(paths, attenuation, response):
    return (torch.exp(-paths.mT @ attenuation.T) @ response).mT


def value_and_gradient(model, paths, *tables, weights):
    counts = model(paths, *tables)
    return counts.detach(), torch.autograd.grad(counts, paths, weights)[0]


def main(argv=None):
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--threads", type=int, default=2)
    flags.add_argument("--rays", type=int, default=2_000_000)
    args = flags.parse_args(argv)
    torch.set_num_threads(args.threads)
    print(workloads.machine())
    for make in (tomosynthesis_tables, photon_counting_tables):
        attenuation, response, longest = make()
        tables = attenuation.float(), (response * 1e5 / response.sum()).float()
        paths = torch.rand(1, len(longest), args.rays) * torch.tensor(longest)[:, None]
        paths.requires_grad_()
        weights = torch.rand(1, response.shape[1], args.rays)

        def timed(model, repeats, paths=paths, tables=tables, weights=weights):
            return best_time(
                lambda: value_and_gradient(model, paths, *tables, weights=weights), repeats
            )

        reference, expected = timed(plain, 3)
        print(f"{len(response)} energies × {response.shape[1]} bins: plain torch {reference:.3f} s")
        for isa in backends.instruction_sets():
            with backends.forced(isa):
                seconds, found = timed(fused, 7)
            torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)
            print(f"  {isa:9} {seconds:7.3f} s {reference / seconds:6.1f} times")


if __name__ == "__main__":
    main()
