import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from torch.testing import assert_close

from ctorch import physics
from ctorch.physics import Spectrum

LINES = Spectrum([20, 60], [1000, 1000])


def test_filtered_tube_matches_spekpy_with_its_own_tables():
    from spekpy import Spek

    peer = Spek(kvp=28, th=12).filter("Al", 0.7)
    spectrum = Spectrum.tube(kvp=28, anode="W", filters={"Al": 0.7})
    assert spectrum.mean_energy == pytest.approx(peer.get_emean(), rel=2e-3)
    assert spectrum.photons.sum().item() == pytest.approx(peer.get_flu() / 100, rel=0.02)


@pytest.mark.parametrize(("anode", "k_alpha"), [("Mo", 17.45), ("Rh", 20.17)])
def test_tubes_peak_at_their_lines(anode, k_alpha):
    spectrum = Spectrum.tube(30, anode, {"Be": 1.0, anode: 0.03})
    assert spectrum.energies[spectrum.photons.argmax()].item() == pytest.approx(k_alpha, abs=0.3)


@given(st.lists(st.floats(10, 90), max_size=8))
def test_resampling_keeps_photons_and_energy(inner):
    spectrum = Spectrum(np.linspace(10, 90, 17), np.arange(17.0))
    resampled = spectrum.resampled([10, *sorted(inner), 90])
    assert_close(resampled.photons.sum(), spectrum.photons.sum())
    assert resampled.mean_energy == pytest.approx(spectrum.mean_energy)


def test_resampling_warns_of_photons_far_outside():
    with pytest.warns(UserWarning, match="50% of the photons"):
        assert LINES.resampled([19, 20, 21]).photons.tolist() == [0, 1000, 1000]


def test_common_energies_change_no_spectrum():
    first, second = physics.common_energies([LINES, Spectrum([20, 30], [1, 2]).scaled(30)])
    assert first.energies.tolist() == second.energies.tolist() == [20, 30, 60]
    assert (first.photons.tolist(), second.photons.tolist()) == ([1000, 0, 1000], [10, 20, 0])


def test_integrating_detector_adds_energies():
    assert physics.integrating_response(LINES).sum() == 80_000


def test_an_absorber_stops_what_a_filter_does_not_pass():
    stopped = physics.counting_response(LINES, absorber={"CdTe": 0.2})[:, 0]
    assert_close(stopped + LINES.filtered({"CdTe": 0.2}).photons, LINES.photons)


def test_a_photon_on_a_threshold_counts_once():
    spectrum = Spectrum([10, 20, 40, 60, 70], [1] * 5)
    response = physics.counting_response(spectrum, [20, 40, 60])
    assert response.tolist() == [[0, 0], [1, 0], [0, 1], [0, 1], [0, 0]]


def test_spill_over_is_a_gaussian_with_a_tail():
    edges = np.array([15, 55, math.inf])
    response = physics.counting_response(LINES, edges, resolution=8, tail=0.3)
    peak = np.diff(norm.cdf(edges, loc=60, scale=8 / 2.354820045))
    assert response[1].numpy() == pytest.approx(700 * peak + 300 * np.array([40, 5]) / 60)


def test_full_response_matrix():
    response = physics.counting_response(LINES, matrix=[[0.9, 0], [0.25, 0.5]])
    assert response.tolist() == [[900, 0], [250, 500]]


def test_poisson_noise_has_its_mean_as_variance_and_follows_its_generator():
    means = torch.full((40_000,), 7.0)
    counts, again = (
        physics.poisson_noise(means, generator=torch.Generator().manual_seed(1)) for _ in range(2)
    )
    assert torch.equal(counts, again) and torch.equal(counts, counts.round())
    assert (counts.mean().item(), counts.var().item()) == pytest.approx((7, 7), rel=0.03)


def test_gaussian_noise_has_the_size_asked_for():
    means = torch.rand(2, 20_000, dtype=torch.float64)
    noise = physics.gaussian_noise(means, relative=0.01) - means
    assert (noise.norm() / means.norm()).item() == pytest.approx(0.01)
    noise = physics.gaussian_noise(means, std=[[1], [3]]) - means
    assert noise.std(dim=1).tolist() == pytest.approx([1, 3], rel=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Spectrum([20, 10], [1, 1]), "rising order, got 10"),
        (lambda: Spectrum([10, 20], [1]), "each of 2 energies"),
        (lambda: Spectrum([10, 20], [1, -1]), "photons must be zero or positive"),
        (lambda: Spectrum([10, 20], [0, 0]), "total of photons"),
        (lambda: Spectrum.tube(80, "Mo"), "10 to 50 kV for a Mo anode, got 80"),
        (lambda: Spectrum.tube(28, "Pb"), "anode must be one of"),
        (lambda: LINES.filtered({"Al": -1}), "thickness of 'Al'"),
        (lambda: physics.counting_response(LINES, [30, 20]), "rising"),
        (lambda: physics.counting_response(LINES, resolution=5), "need edges"),
        (lambda: physics.counting_response(LINES, matrix=[[1, 0]]), r"\(2 energies, bins\)"),
        (lambda: physics.poisson_noise([1.0, -2.0]), r"got -2 at \(1,\)"),
        (lambda: physics.gaussian_noise([1.0]), "exactly one of std and relative"),
    ],
)
def test_bad_input_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call()
