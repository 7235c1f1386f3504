"""NXtomo files in the layouts of the standard, Diamond and the ESRF."""

from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import torch

from ctorch import io
from ctorch.io.readers.images import FrameSubset
from ctorch.io.store.inputs import require_inputs_spared
from scanner_files import BALL, MU, SHAPE, TURN, WHITE, backprojected, misfit, pictures

pytestmark = pytest.mark.filterwarnings("error")
DETECTOR, ANGLES = "instrument/detector/", "sample/rotation_angle"
KEYS = np.array([2, 2, 1, *[0] * 20, 3, *[0] * 16, 1])
# Slice k is row k, so the ball is upside down: turned about x, and not mirrored.
TURNED = BALL * [1, -1, -1]
EXACT = 1e-4


def stack(**scene):
    """NeXus's angles turn the sample anticlockwise."""
    frames = np.zeros((len(KEYS), *SHAPE), "u2")
    frames[KEYS == 0] = pictures(-TURN, **{"to_axis": None} | scene)
    frames[KEYS == 1] = np.reshape([WHITE - 500, WHITE + 500], (2, 1, 1))
    return frames + 100


def per_frame(values, other=np.nan):
    full = np.full(len(KEYS), other)
    full[KEYS == 0] = values
    return full


def write(path, changes=None, entry="entry"):
    """A value of None leaves its field out, and a tuple gives it a unit."""
    fields = {
        "definition": "NXtomo",
        DETECTOR + "data": stack(),
        DETECTOR + "image_key": KEYS,
        DETECTOR + "x_pixel_size": (1.0, "mm"),
        DETECTOR + "y_pixel_size": (1000.0, "µm"),
        ANGLES: (per_frame(TURN), "degree"),
    }
    with h5py.File(path, "a") as file:
        for key, field in (fields | (changes or {})).items():
            value, unit = field if isinstance(field, tuple) else (field, None)
            if value is not None:
                file[f"{entry}/{key}"] = value
            if unit:
                file[f"{entry}/{key}"].attrs["units"] = unit
    return path


def read(path, warning=None, **selection):
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext():
        return io.read_scan(path, **selection)


def test_a_ball_comes_back_turned_over_but_not_mirrored(tmp_path):
    scan = read(write(tmp_path / "a.nx", entry="entry0007"))
    place, value = backprojected(scan)
    assert place == pytest.approx(TURNED, abs=0.2) and value == pytest.approx(MU, rel=0.03)
    assert misfit(scan, TURNED) < EXACT and not scan.notes


CONE = {"instrument/source/distance": (-0.05, "m"), DETECTOR + "distance": (5.0, "cm")}
AXIS = DETECTOR + "x_rotation_axis_pixel_position"
CONTROL = {DETECTOR + "image_key_control": np.where(KEYS == 3, -1, KEYS)}


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({ANGLES: (np.radians(per_frame(TURN)), "rad")}, None),
        ({ANGLES: np.radians(per_frame(TURN))}, "as radians"),
        ({ANGLES: TURN}, "as degrees"),
        ({ANGLES: h5py.ExternalLink("gone.h5", "/a"), "data/rotation_angle": (TURN, "°")}, None),
        ({"definition": None, "sample/x": h5py.ExternalLink("gone.h5", "/a")}, None),
        (CONTROL | {DETECTOR + "image_key": np.where(KEYS == 3, 0, KEYS)}, None),
        ({DETECTOR + "y_pixel_size": None}, "as square"),
        ({DETECTOR + "x_pixel_size": (1e-3, "m"), AXIS: "NaN"}, None),
        (
            {DETECTOR + "x_pixel_size": (5.0, "mm")}
            | {f"sample/{axis}_pixel_size": (0.1, "cm") for axis in "xy"},
            None,
        ),
        ({DETECTOR + "data": stack(axis=2), AXIS: 21.5}, None),
        (CONTROL | {DETECTOR + "data": stack(axis=-2), AXIS: -2.0}, "from the middle"),
        (
            {DETECTOR + "data": stack(axis=2)[:, ::-1, ::-1], AXIS: 17.5}
            | {DETECTOR + "x_flipped": True, DETECTOR + "y_flipped": "True"},
            None,
        ),
        ({"instrument/source/distance": (-145.0, "m")}, None),
        ({"sample/y_translation": (per_frame(0.02 * np.arange(36), 99.0), "mm")}, "varies by 0.7"),
    ],
)
def test_other_forms_give_the_same_rays(tmp_path, changes, warning):
    assert misfit(read(write(tmp_path / "a.nxs", changes), warning), TURNED) < EXACT


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({DETECTOR + "data": h5py.ExternalLink("gone.h5", "/a")}, "gone.h5, which is missing"),
        ({ANGLES: h5py.ExternalLink("gone.h5", "/a")}, "gone.h5, which is missing"),
        ({ANGLES: None}, "no sample/rotation_angle"),
        ({ANGLES: (TURN[:9], "deg")}, "each of 41 frames, got 9"),
        ({ANGLES: (TURN, "mm")}, "degrees or radians, got 'mm'"),
        ({ANGLES: (0 * TURN, "deg")}, "does not turn"),
        ({DETECTOR + "image_key": KEYS[:-1]}, "each of 41 frames, got 40"),
        ({DETECTOR + "image_key": KEYS + 5}, "got 5"),
        ({DETECTOR + "image_key": KEYS * 0 + 1}, "none of its 41 frames"),
        ({DETECTOR + "x_pixel_size": (1.0, "pixels")}, "unit of length"),
        ({"sample/y_translation": (per_frame(TURN / 36), "mm")}, "helical"),
    ],
)
def test_faults_are_named(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        io.read_scan(write(tmp_path / "a.nxs", changes))


def test_a_near_source_makes_a_cone(tmp_path):
    scan = read(write(tmp_path / "a.nx", CONE | {DETECTOR + "data": stack(to_axis=50)}))
    assert misfit(scan) < EXACT and scan.notes == {"sense of rotation": "not recorded"}


def test_flips_as_transformations(tmp_path):
    name = DETECTOR + "transformations/ry"
    path = write(tmp_path / "a.nx", {DETECTOR + "data": stack()[:, :, ::-1], name: (180, "degree")})
    with h5py.File(path, "a") as file:
        file["entry"][name].attrs.update(transformation_type="rotation", vector=[0, 1, 0])
    read(path, "ry = 180 is not applied")
    with h5py.File(path, "a") as file:
        file["entry"].attrs["NeXus_Coordinate_System"] = "McStas"
    assert misfit(read(path), TURNED) < EXACT


def test_exposures_masks_and_a_scan_without_flats(tmp_path):
    bad = np.zeros(SHAPE, "u4")
    bad[3, 4], bad[5, 6] = 2, 1 << 31
    changes = {DETECTOR + "count_time": per_frame(0.2, 0.1), DETECTOR + "pixel_mask": bad}
    scan = read(write(tmp_path / "a.nx", changes), "from an exposure of 0.1 to 0.2")
    assert scan.flat.max() == pytest.approx(2 * WHITE)
    assert (~scan.mask).nonzero()[:, -2:].tolist() == [[3, 4]]
    scan = read(write(tmp_path / "b.nx", {DETECTOR + "image_key": np.where(KEYS == 1, 3, KEYS)}))
    assert scan.flat is None and scan.data.max() == WHITE


def test_a_pixel_that_the_flats_leave_dark_is_masked(tmp_path):
    frames = stack()
    frames[KEYS == 1, 3, 4] = 100
    scan = read(write(tmp_path / "a.nx", {DETECTOR + "data": frames}))
    assert (~scan.mask).nonzero()[:, -2:].unique(dim=0).tolist() == [[3, 4]]


@pytest.mark.parametrize("flip", [False, True])
def test_a_window_of_stored_frames_may_skip_pixels(flip):
    frames, window = stack(), (slice(1, 3), slice(2, 20, 3), slice(1, None, 2))
    subset = FrameSubset(frames, [3, 4, 9], flip_rows=flip, flip_cols=flip)
    upright = frames[:, ::-1, ::-1] if flip else frames
    assert np.array_equal(subset[window], upright[[3, 4, 9]][window])


def test_one_of_several_entries(tmp_path):
    path = write(tmp_path / "a.nx", {ANGLES: (TURN[::-1], "deg")}, entry="one")
    write(path, entry="two/tomo_entry")
    assert misfit(read(path, "holds the scans one, two; taking one"), TURNED) > 0.1
    assert misfit(read(f"{path}:two"), TURNED) < EXACT
    with pytest.raises(ValueError, match="no scan 'three', only one, two"):
        io.read_scan(f"{path}:three")


def test_linked_frames_are_selected_while_reading_and_spared(tmp_path):
    with h5py.File(frames := tmp_path / "frames.h5", "w") as file:
        file.create_dataset("data", data=stack(), chunks=(1, *SHAPE), compression="gzip")
    write(tmp_path / "a.nxs", {DETECTOR + "data": h5py.ExternalLink("frames.h5", "/data")})
    views, rows, cols = slice(2, None, 3), slice(4, 21), slice(1, 30)
    part = read(tmp_path, views=views, rows=rows, cols=cols, binning=2)
    expected = read(tmp_path)[views].reduced(rows, cols, 2)
    assert torch.allclose(part.transmission(), expected.transmission())
    with pytest.raises(FileExistsError, match="is an input"):
        require_inputs_spared([tmp_path], [frames])


def test_a_real_file_from_diamond(data_dir):
    folder = data_dir / "nexus"
    scan = read(folder, "gts_theta_value|as degrees")
    with h5py.File(folder / "k11-18014" / "k11-18014-imaging.h5") as file:
        frames = file["entry/detector/detector"][()].astype(float)
    # 50 flats, 50 darks, the projections, and then flats and darks again.
    flat, dark = (frames[np.r_[i : i + 50, i + 3101 : i + 3151]].mean(0) for i in (0, 50))
    expected = (frames[100:3101] - dark) / (flat - dark)
    assert np.abs(scan.transmission().numpy() - expected).max() < 1e-5
    angles = torch.atan2(*scan.geometry.col_step[[0, -1], 1:].T).rad2deg() % 360
    assert angles.tolist() == pytest.approx([90, 270], abs=0.01) and "pixel size" in scan.notes
