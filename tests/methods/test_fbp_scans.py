"""Filtered backprojection is quantitative on each kind of scan, or says why not."""

import math

import numpy as np
import pytest
import torch

import ctorch
from ctorch import Grid, Projector, geometry
from ctorch.methods import fbp
from ellipsoid_scans import (
    MU,
    Ellipsoid,
    assert_quantitative,
    chords,
    cone,
    errors,
    fan,
    fbp_errors,
    joined,
    parallel,
    raised,
    vectors,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SLICE, VOLUME = Grid((40, 40)), Grid((12, 14, 14), 3.0)
FULL, FEW, TURNS = np.arange(0, 360, 2.0), np.arange(0, 360, 6.0), np.arange(0, 1440, 6.0)
FINE, RANDOM = np.arange(720) / 2, np.random.default_rng(0)
JITTERED = np.repeat(np.arange(0, 180, 3.0), 12) + RANDOM.normal(0, 0.01, 720)
# Its detector sees 12.8 mm at the axis.
THIN = (8, 32)


def grid_for(scan):
    return SLICE if scan.ndim == 2 else VOLUME


QUANTITATIVE = {
    "two spacings": parallel(np.r_[np.arange(0, 90, 0.2), np.arange(90, 180, 2)]),
    "two spacings, short fan": fan(np.r_[np.arange(0, 120, 0.3), np.arange(120, 240, 3)]),
    "repeats with jitter": parallel(JITTERED),
    "random half turn": parallel(RANDOM.uniform(0, 180, 300)),
    "golden fan": fan(np.arange(200) * 137.508),
    "three turns down": fan(-np.arange(0, 1000, 4.7)),
    "lost frames": fan(np.r_[np.arange(100), np.arange(112, 360)]),
    "no overlap": parallel(FULL, 64, detector_offset=16.0),
    "overlap of one column": fan(FULL, 72, detector_offset=-28.0),
    "curved half fan": fan(FULL, 72, detector_offset=26.0, detector="curved"),
    "half cone": cone(FEW, (24, 20), detector_offset=(0, 24.0)),
    "wobbling half fan": joined(
        *(fan([t], 80, detector_offset=20 + RANDOM.uniform(-3, 3)) for t in FULL)
    ),
    "curved short scan": fan(np.arange(0, 226, 2), detector="curved"),
    "curved cone": cone(FEW, detector="curved", detector_offset=(5.0, 2.0)),
    "rolled": cone(FEW, (28, 32), detector_roll_deg=20),
    "rolled on its side": cone(FEW, (32, 28), detector_roll_deg=-100),
    "rolled and curved": cone(FEW, detector_roll_deg=8, detector="curved"),
    "modules with gaps": joined(*(fan(FULL, 40, detector_offset=u) for u in (-33.0, 0, 33.0))),
    "mosaic": joined(
        *(cone(FEW, (12, 16), detector_offset=(v, u)) for u in (-24.0, 24.0) for v in (-19.0, 19.0))
    ),
    "helix": cone(TURNS, THIN, pitch=10),
    "steep curved helix down": cone(-TURNS[:180], THIN, pitch=20, detector="curved"),
    "shuffled helix": cone(RANDOM.permutation(TURNS), THIN, pitch=-12, detector_offset=(3.0, 2.0)),
    "rolled helix": cone(TURNS, THIN, pitch=12, detector_roll_deg=3),
    "helix of varying pitch": raised(cone(TURNS, THIN), TURNS / 30 - 24 + 2 * np.sin(TURNS / 200)),
    "helix of a half fan": cone(TURNS, (12, 20), pitch=12, detector_offset=(0, 20.0)),
    "helix of parallel rays": raised(
        geometry.parallel_beam(angles_deg=TURNS * 1.003, detector_shape=THIN, pixel_size=1.6),
        TURNS / 30 - 24,
    ),
}


@pytest.mark.parametrize("name", QUANTITATIVE)
def test_scans_are_quantitative(name):
    scan = QUANTITATIVE[name]
    assert_quantitative(fbp_errors(scan, grid_for(scan)), rms=0.01 if scan.ndim == 2 else 0.02)


def test_a_helix_may_turn_about_any_axis_and_leaves_air_empty():
    scan, grid = QUANTITATIVE["helix"], Grid((14, 14, 14), 3.0)
    turned = geometry.FlatPanel(THIN, **{k: v.roll(1, -1) for k, v in vectors(scan).items()})
    image = fbp(Projector(grid, turned), chords(turned, grid, [Ellipsoid((0, 0, 0), 10)])) / MU
    assert image[6:8, 5:9, 6:8].sub(1).abs().max() < 0.03
    assert image[6:8, [0, 1, 12, 13], 6:8].abs().max() < 0.03


@pytest.mark.parametrize("beam", [parallel, fan])
@pytest.mark.parametrize("period", [40, 60])
def test_gated_views_do_as_well_as_one_view_a_gate(beam, period):
    gated = fbp_errors(beam(FINE[np.arange(720) % period < 10]), SLICE)
    assert gated.mean().abs() < 0.01
    assert gated.std() < fbp_errors(beam(FINE[::period]), SLICE).std()


def test_repeated_frames_average_their_noise():
    def spread(angles):
        scan, generator = parallel(angles), torch.Generator().manual_seed(0)
        return fbp(Projector(SLICE, scan), torch.randn(scan.shape, generator=generator)).std()

    assert spread(JITTERED) / spread(JITTERED[::12]) == pytest.approx(12**-0.5, rel=0.1)


WARNED = [
    ("limited angle", parallel(np.arange(160))),
    ("limited angle", parallel(np.r_[np.arange(60), np.arange(100, 180)])),
    ("limited angle", fan(np.arange(180))),
    ("near edge of an offset", parallel(np.arange(180), 64, detector_offset=11.0)),
    ("near edge of an offset", fan(np.arange(270), 72, detector_offset=-19.0)),
    ("ends of the helix", cone(TURNS[:50], THIN, pitch=10)),
    ("leaves gaps", cone(TURNS[:150], (8, 36), radius=60.0, pitch=25)),
]


@pytest.mark.parametrize(("message", "scan"), WARNED)
def test_missing_lines_are_announced(message, scan):
    with pytest.warns(UserWarning, match=message):
        assert fbp_errors(scan, grid_for(scan)).abs().max() > 0.03


def test_an_offset_detector_needs_no_full_turn_for_an_object_that_it_holds():
    assert_quantitative(fbp_errors(parallel(np.arange(180), 128, detector_offset=9.0), SLICE))


@pytest.mark.parametrize("has_source", [True, False])
def test_laminography_gives_what_is_outside_the_missing_cone(has_source):
    scan = cone(FEW, (32, 32), axis_tilt_deg=30)
    if not has_source:
        steps = {"col_step": scan.col_step / 2, "row_step": scan.row_step / 2}
        beam = torch.nn.functional.normalize(scan.center - scan.source, dim=-1)
        scan = geometry.FlatPanel((32, 32), direction=beam, center=scan.center, **steps)
    with pytest.warns(UserWarning, match="laminography.*87%"):
        found = fbp_errors(scan, VOLUME, [Ellipsoid((0, 2, 1), 12)])
    assert 1 + found.mean() == pytest.approx(math.cos(math.radians(30)), abs=0.01)


REFUSED = {
    "saddle": raised(cone(FEW), 8 * np.cos(np.radians(2 * FEW))),
    "several circles": joined(raised(cone(FEW), -8.0), raised(cone(FEW), 8.0)),
    "misses it by": parallel(FULL, 64, detector_offset=18.0),
    "offset or size varies": joined(
        fan(FULL, 64, detector_offset=22.0), fan(FULL + 1, 64, detector_offset=-22.0)
    ),
    "edges that move": joined(fan(FULL), fan(FULL + 1, pixel=0.4)),
    "offset along the axis": joined(
        cone(FEW, detector_offset=(30.0, 0)), cone(FEW + 1, detector_offset=(-30.0, 0))
    ),
    "`pitch` is at most 25.6 mm": cone(TURNS, THIN, pitch=30),
    "helix with an offset": cone(TURNS, (8, 20), pitch=17, detector_offset=(0, 24.0)),
    "helix without gaps": cone(TURNS[TURNS % 720 > 90], THIN, pitch=10),
    "upright axis": cone(TURNS, THIN, pitch=10, axis_tilt_deg=20),
    "full turn and a centred": cone(FEW[:40], axis_tilt_deg=30),
}


@pytest.mark.parametrize("message", REFUSED)
def test_other_scans_are_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        fbp_errors(REFUSED[message], grid_for(REFUSED[message]))


def start_of(scan, mask=None):
    grid = grid_for(scan)
    data = chords(scan, grid)
    data += 0.002 * torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
    with ctorch._warnings.recording() as said:
        result = ctorch.reconstruct(Projector(grid, scan), data, mask=mask, strength=1, max_iter=0)
    assert not any("filtered backprojection" in message for message in said)
    return result.choices.start, errors(result.x, grid)


@pytest.mark.filterwarnings("ignore")
def test_reconstruct_starts_from_it_where_it_can():
    dead = (torch.arange(128) - 63.5).abs() > 1
    for scan, mask in [(QUANTITATIVE["steep curved helix down"], None), (fan(FULL), dead)]:
        start, found = start_of(scan, mask)
        assert start == "fbp"
        assert found.square().mean().sqrt() < 0.03
    assert start_of(fan(np.arange(180)))[0] == "fbp"
    assert start_of(REFUSED["saddle"])[0] == start_of(REFUSED["edges that move"])[0] == "flat"
