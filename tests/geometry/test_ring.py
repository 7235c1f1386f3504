import math

import pytest
import torch

import ctorch
from ctorch import geometry


def test_lines_join_the_detectors_of_the_ring():
    scan = geometry.pet_ring(radius=100.0, views=8, bins=9)
    ends = torch.stack([scan.start, scan.end])[:, :, ::2]  # odd bins lie between two detectors
    assert ends.norm(dim=-1).sub(100).abs().max() < 1e-12
    detector = torch.atan2(ends[..., 0], ends[..., 1]) * 16 / (2 * math.pi)
    assert (detector - detector.round()).abs().max() < 1e-12


def test_a_point_traces_its_sinusoid():
    grid = ctorch.Grid((1, 1), 1.0, center=(30.0, -40.0))
    scan = geometry.pet_ring(radius=200.0, views=12, bins=300, bin_size=0.5, first_angle_deg=4.0)
    sinogram = ctorch.Projector(grid, scan)(torch.ones(1, 1))
    found = sinogram @ ((torch.arange(300) - 150) * 0.5) / sinogram.sum(1)
    angles = torch.deg2rad(4 + 15 * torch.arange(12))
    torch.testing.assert_close(found, 30 * angles.sin() - 40 * angles.cos(), rtol=0, atol=0.15)


def test_an_oblique_line_rises_from_the_first_ring_to_the_second():
    scan = geometry.pet_ring(radius=40.0, views=1, bins=1, ring_pairs=[[-30.0, 30.0]])
    below_and_behind = ctorch.Grid((1, 1, 1), (30.0, 8.0, 8.0), center=(-15.0, -20.0, 0.0))
    assert ctorch.Projector(below_and_behind, scan)(torch.ones(1, 1, 1)).item() == pytest.approx(10)


def test_ring_pairs_are_ordered_by_difference():
    pairs = geometry.ring_pairs(3, 2.0, max_difference=1)
    assert pairs.tolist() == [[0, -2], [2, 0], [-2, -2], [0, 0], [2, 2], [-2, 0], [0, 2]]


def test_the_discovery_ste_takes_the_fast_kernel_and_stores_no_table_of_rays():
    scan = geometry.pet_scanner("Discovery-STE")
    assert scan.shape == (280, 576, 329)
    assert sum(t.untyped_storage().nbytes() for t in vars(scan).values()) < 4e6
    assert ctorch.Projector(ctorch.Grid((47, 8, 8)), scan[::35]).kernel == "shared-plane"
    corrected = geometry.pet_scanner("discovery-ste", ndim=2, arc_corrected=True)
    assert corrected.shape == (280, 293)
    assert corrected.start[0, -1, 1].item() == pytest.approx(146 * 2.397)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 17}, "fewer than the 16 detectors, got 17"),
        ({"bin_size": 30.0}, "must fit in the ring"),
        ({"radius": -1.0}, "radius must be positive, got -1"),
        ({"ring_pairs": [0.0, 1.0]}, r"\(pairs, 2\), got \(2,\)"),
    ],
)
def test_impossible_rings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        geometry.pet_ring(**{"radius": 100.0, "views": 8, "bins": 9} | options)
