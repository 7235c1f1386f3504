"""Data Exchange files in the forms that tomoScan writes."""

from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import torch

from ctorch import io

pytestmark = pytest.mark.filterwarnings("error")
DETECTOR = "measurement/instrument/detector/"
OBJECTIVE = "measurement/instrument/detection_system/objective/"
FLATS, DARKS, TURN = (
    f"process/acquisition/{name}/" for name in ("flat_fields", "dark_fields", "rotation")
)
ZEROS = np.zeros((1, 2, 3), "u2")
PLAIN = {
    "exchange/data": np.full((4, 2, 3), 200, "u2"),
    "exchange/data_white": np.full((2, 2, 3), 1100, "u2"),
    "exchange/data_dark": np.full((2, 2, 3), 100, "u2"),
    "exchange/theta": [0.0, 10, 20, 30],
}
NUMBERED = {
    "defaults/NDArrayUniqueId": [1, 7, 8, 10, 12],
    "defaults/HDF5FrameLocation": [b"/exchange/data_dark", *[b"/exchange/data"] * 4],
}
PLANNED = {"exchange/theta": None, TURN + "rotation_start": [5.0], TURN + "rotation_step": [20.0]}


def read(folder, changes, warning=None, **selection):
    """A value of None leaves its entry out, and a tuple gives it attributes."""
    with h5py.File(folder / "a.h5", "w") as file:
        for key, entry in (PLAIN | changes).items():
            value, attributes = entry if isinstance(entry, tuple) else (entry, {})
            if value is not None:
                file.create_dataset(key, data=value).attrs.update(attributes)
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext():
        return io.read_scan(folder / "a.h5", **selection)


def degrees(scan):
    return torch.atan2(*scan.geometry.col_step[:, 1:].T).rad2deg().tolist()


@pytest.mark.parametrize(
    ("changes", "counts", "flat", "warning"),
    [
        ({"exchange/data_dark": ZEROS, DARKS + "dark_field_value": [50.0]}, 150, 1050, None),
        ({"exchange/data_dark": None, DETECTOR + "dark_field_value": [50.0]}, 150, 1050, None),
        ({DARKS + "dark_field_value": [50.0]}, 100, 1000, None),
        ({"exchange/data_dark": ZEROS[:0]}, 200, 1100, None),
        ({"exchange/data_white": ZEROS, FLATS + "flat_field_value": [900]}, 100, 800, None),
        ({"exchange/data_white": None}, 100, None, None),
        ({"exchange/data_white": ZEROS, FLATS + "flat_field_value": [0]}, 100, None, "only zeros"),
        (
            {
                FLATS + "different_flat_exposure": [b"Different"],
                FLATS + "flat_exposure_time": [0.1],
                DETECTOR + "exposure_time": [0.3],
            },
            100,
            3000,
            "from an exposure time of 0.1 to 0.3",
        ),
    ],
)
def test_flats_and_darks(tmp_path, changes, counts, flat, warning):
    scan = read(tmp_path, changes, warning)
    assert scan.data.unique().tolist() == [counts] and scan.mask is None
    assert scan.flat is None if flat is None else scan.flat.mean().item() == pytest.approx(flat)


@pytest.mark.parametrize(
    ("changes", "expected", "warning"),
    [
        (PLANNED, [5, 25, 45, 65], None),
        ({"exchange/theta": [0] * 4, TURN + "start": 0, TURN + "step": -2}, [0, -2, -4, -6], None),
        (PLANNED | {TURN + "num_angles": [6]}, [5, 25, 45, 65], "6 angles were planned"),
        (PLANNED | NUMBERED | {TURN + "num_angles": [6]}, [5, 25, 65, 105], "2 of 6 frames"),
        (NUMBERED | {"exchange/theta": np.arange(6) * 3.0}, [0, 3, 9, 15], "2 of 6 frames"),
        (NUMBERED, [0, 10, 20, 30], None),
    ],
)
def test_angles(tmp_path, changes, expected, warning):
    assert degrees(read(tmp_path, changes, warning)) == pytest.approx(expected)


@pytest.mark.parametrize(("span", "warning"), [(6.28, "not radians"), (7.0, None)])
@pytest.mark.filterwarnings("error")
def test_angles_without_a_unit_are_doubted_if_they_could_be_radians(tmp_path, span, warning):
    angles = np.linspace(0, span, 9)
    changes = {"exchange/data": np.full((9, 2, 3), 200, "u2"), "exchange/theta": angles}
    changes[OBJECTIVE + "resolution"] = ([0.69], {"units": "μm"})
    assert degrees(read(tmp_path, changes, warning)) == pytest.approx(angles)


def test_angles_of_another_count_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"must hold 4 angles, got shape \(6,\)"):
        read(tmp_path, {"exchange/theta": np.arange(6.0)})


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({OBJECTIVE + "resolution": ([0.69], {"units": "μm"})}, None),
        ({OBJECTIVE + "resolution": ([0.69], {"units": np.bytes_(b"\xb5m")})}, None),
        ({OBJECTIVE + "resolution": ([690], {"units": "Nanometres"})}, None),
        ({OBJECTIVE + "resolution": [0.69]}, "taking 0.69 as µm"),
        ({DETECTOR + "actual_pixel_size_x": 6.9e-7}, "as square"),
        ({DETECTOR + f"actual_pixel_size_{axis}": 0.69 for axis in "xy"}, "taking 0.69 as µm"),
        (
            {
                OBJECTIVE + "resolution": [0.0],
                OBJECTIVE + "magnification": [b"5x"],
                DETECTOR + "pixel_size": ([3.45], {"units": "microns"}),
                DETECTOR + "binning_x": [2],
            },
            "bins by 2",
        ),
    ],
)
def test_pixel_size(tmp_path, changes, warning):
    assert read(tmp_path, changes, warning).grid.spacing == pytest.approx([0.00069] * 3)


@pytest.mark.parametrize("seed", range(24))
def test_any_layout_and_window_gives_what_numpy_does(tmp_path, seed):
    rng = np.random.default_rng(seed)
    shape, order = rng.integers(6, 11, 3), rng.permutation(3)
    axes = {"axes": ":".join(np.array(["theta", "y", "x"])[order])}
    data, theta = rng.integers(100, 900, shape).astype("u2"), rng.uniform(-170, 170, shape[0])
    entries = {
        "exchange/data": (data.transpose(order), axes),
        "exchange/theta": (np.radians(theta), {"units": "rad"}) if seed % 2 else theta,
    }
    levels = []
    for name, key, low in (
        ("exchange/data_dark", DARKS + "dark_field_value", 10),
        ("exchange/data_white", FLATS + "flat_field_value", 1000),
    ):
        frames = rng.integers(low, 2 * low, (3, *shape[1:])).astype("u2")
        forms = [
            ({name: (frames.transpose(order), axes)}, frames.mean(axis=0)),
            ({name: frames[0]}, frames[0]),
            ({name: 0 * frames[:1], key: [low]}, low),
            ({name: None}, 0),
        ]
        form, level = forms[rng.integers(4)]
        entries |= form
        levels.append(np.broadcast_to(level, shape).astype(float))
    views, rows, cols = slice(1, None, 2), slice(1, 5), slice(2, None)
    binning = int(rng.integers(1, 3))
    scan = read(tmp_path, entries, views=views, rows=rows, cols=cols, binning=binning)

    def reduced(values):
        window = values[views, rows, cols]
        count, height, width = len(window), *(n // binning for n in window.shape[1:])
        window = window[:, : height * binning, : width * binning]
        return window.reshape(count, height, binning, width, binning).sum(axis=(2, 4))

    dark, flat = levels
    np.testing.assert_allclose(scan.data, reduced(data - dark), rtol=1e-5)
    assert degrees(scan) == pytest.approx(theta[views].tolist())
    if flat.any():
        np.testing.assert_allclose(scan.flat.expand_as(scan.data), reduced(flat - dark), rtol=1e-5)
    else:
        assert scan.flat is None


@pytest.mark.parametrize("key", PLAIN)
@pytest.mark.parametrize("virtual", [False, True])
def test_an_array_in_another_file_is_read_or_missed_by_name(tmp_path, key, virtual):
    values = np.asarray(PLAIN[key])
    expected = read(tmp_path, {})
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["array"] = values
    with h5py.File(tmp_path / "a.h5", "a") as file:
        del file[key]
        if virtual:
            layout = h5py.VirtualLayout(values.shape, values.dtype)
            layout[:] = h5py.VirtualSource("other.h5", "array", values.shape)
            file.create_virtual_dataset(key, layout)
        else:
            file[key] = h5py.ExternalLink("other.h5", "/array")
    scan = io.read_scan(tmp_path / "a.h5")
    assert torch.equal(scan.transmission(), expected.transmission())
    assert degrees(scan) == degrees(expected)
    (tmp_path / "other.h5").unlink()
    with pytest.raises(ValueError, match=r"other.h5, .* is missing"):
        io.read_scan(tmp_path / "a.h5")
