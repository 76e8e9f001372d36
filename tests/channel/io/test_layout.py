import itertools
import pickle

import numpy as np
import pytest

import pass_sm as ps

from ...helpers import ROOT
from .writers import (
    MATLAB_H,
    H,
    assert_suggested,
    make_cells,
    read_suggestions,
    write_hdf5,
    write_mat,
    write_mat4,
    write_mat7,
    write_mat73,
    write_npy,
)

pytestmark = pytest.mark.filterwarnings("error")

PATHS = H[..., None] * [0.5, 0.25j, 0.25, 0.25 - 0.25j]  # they sum to H exactly
SUBCARRIERS = H.reshape(4, 3, 2, 4).transpose(0, 2, 3, 1)
SQUARE_H = H.reshape(6, 4, 4)
# The writer, the array, and the `axes` that docs/channel-files.md gives for it.
TOOLS = {
    "MATLAB": (write_mat7, PATHS.transpose(0, 3, 2, 1), "realisation path tx rx"),
    "QuaDRiGa": (write_mat73, np.moveaxis(PATHS, 0, -1), "rx tx path realisation"),
    "Sionna paths": (
        write_npy,
        PATHS.reshape(12, 1, 2, 1, 4, 4, 1),
        "realisation realisation rx realisation tx path realisation",
    ),
    "Sionna subcarriers": (
        write_npy,
        SUBCARRIERS.reshape(4, 1, 2, 1, 4, 1, 3),
        "realisation realisation rx realisation tx realisation realisation",
    ),
    "Sionna RT": (
        write_hdf5,
        PATHS.reshape(12, 2, 1, 4, 4, 1),
        "realisation rx realisation tx path realisation",
    ),
    "DeepMIMO subcarriers": (write_npy, SUBCARRIERS, "realisation rx tx realisation"),
    "DeepMIMO paths": (write_mat, PATHS, "realisation rx tx path"),
    "DeepMIMO time samples": (
        write_npy,
        SUBCARRIERS[..., None, :],
        "realisation rx tx realisation realisation",
    ),
}


@pytest.mark.parametrize("tool", TOOLS)
def test_documented_layout_is_read_and_suggested(tool, path):
    write, array, names = TOOLS[tool]
    write(path, array=array)
    np.testing.assert_array_equal(ps.read_matrices(path, axes=names.split()), H)
    if write is not write_mat:
        assert_suggested(H, path)
    argument = "axes=(" + ", ".join(f'"{name}"' for name in names.split()) + ")"
    assert argument in (ROOT / "docs/channel-files.md").read_text(encoding="utf-8")


def test_axes_accepts_every_order(path):
    names = np.array(["realisation", "rx", "tx", "path", "complex"])
    for order in itertools.permutations(range(5)):
        write_npy(path, np.stack([PATHS.real, PATHS.imag], -1).transpose(order))
        matrices = ps.read_matrices(path, axes=names[list(order)])
        np.testing.assert_array_equal(matrices, H)
        assert matrices.flags.c_contiguous and matrices.flags.writeable


@pytest.mark.parametrize(
    ("write", "array", "axes", "expected"),
    [
        (write_npy, H[:, 0, :, None], ("realisation", "tx", "rx"), H[:, :1]),
        (write_npy, H[:, 0], "Realization, tx", H[:, :1]),
        (write_npy, H[0].T, ["tx", "rx"], H[:1]),
        (write_npy, H[0, 0], "tx", H[:1, :1]),
        (write_npy, H.real, ("realisation", "rx", "tx"), H.real),
        (write_npy, H.real > 0, ("realisation", "rx", "tx"), H.real > 0),
        (write_mat, make_cells(PATHS), ("realisation", "rx", "tx", "path"), H),
        # MATLAB drops a trailing axis of length 1: one snapshot, and one receive antenna.
        (write_mat, PATHS[0], ("rx", "tx", "path", "realisation"), H[:1]),
        (write_mat73, PATHS[:, 0].swapaxes(1, 2), ("realisation", "path", "tx", "rx"), H[:, :1]),
    ],
)
def test_missing_axis_has_length_one(write, array, axes, expected, path):
    write(path, array=array)
    np.testing.assert_array_equal(ps.read_matrices(path, axes=axes), expected)


@pytest.mark.parametrize(
    "axes",
    [
        ("rx", "tx"),
        ("realisation", "rx", "tx", "path"),
        ("user", "rx", "tx"),
        ("rx", "rx", "tx"),
        ("complex", "rx", "tx"),
        ("realisation", "complex", "tx"),  # it is complex already
        (0, 1, 2),
        (),
        3,
    ],
)
def test_invalid_axes_error_gives_shape_and_names(axes, path):
    write_npy(path, H)
    assert_suggested(H, path, r"^axes must.*shape \(12, 2, 4\).*'path'.*'complex'", axes=axes)


@pytest.mark.parametrize(
    ("write", "array", "expected"),
    [
        (write_npy, SQUARE_H.swapaxes(1, 2)[:, None], SQUARE_H),  # path gains of one path
        (write_mat, H.swapaxes(1, 2)[:, None], H),
        (write_npy, H[..., None], H),
        (write_npy, H[None], H),
        (write_npy, H.reshape(12, 1, 2, 1, 4, 1, 1), H),
        (write_npy, H[0, 0], H[:1, :1]),
        (write_hdf5, SQUARE_H, SQUARE_H),
        (write_hdf5, SQUARE_H.swapaxes(1, 2), SQUARE_H),  # as MATLAB's h5write stores it
        (write_hdf5, SQUARE_H[0].T, SQUARE_H[:1]),
        (write_mat, H[:3], H[:3]),  # scipy.io.savemat, in NumPy's order
        (write_mat, MATLAB_H[..., :8], H[:8]),
        (write_mat7, np.tile(H, (40, 1, 1)), np.tile(H, (40, 1, 1))),
        (write_npy, np.tile(MATLAB_H, 40), np.tile(H, (40, 1, 1))),
        (write_npy, H.reshape(24, 4), H.reshape(24, 1, 4)),
    ],
)
def test_ambiguous_shape_is_rejected_with_correct_suggestion(write, array, expected, path):
    write(path, array=array)
    assert_suggested(expected, path, "more than one order")


@pytest.mark.parametrize(
    ("write", "array", "expected"),
    [
        (write_npy, SQUARE_H, SQUARE_H),
        (write_mat7, MATLAB_H[..., :3], H[:3]),
        (write_mat4, H[0], H[:1]),
        (write_hdf5, H[0], H[:1]),
    ],
)
def test_conventional_shape_needs_no_axes(write, array, expected, path):
    write(path, array=array)
    np.testing.assert_array_equal(ps.read_matrices(path), expected)


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
@pytest.mark.parametrize(
    ("write", "h", "expected"),
    [(write_npy, H, H), (write_mat, MATLAB_H, H), (write_npy, H[0], H[:1])],
)
def test_parts_along_axis_are_rejected_with_suggestion(axis, write, h, expected, path):
    write(path, array=np.stack([h.real, h.imag], axis))
    assert_suggested(expected, path, "is real")


def test_parts_for_one_antenna_are_suggested(path):
    rows = np.tile(H[:, :1], (5, 1, 1))
    write_npy(path, np.concatenate([rows.real, rows.imag], axis=1))
    assert_suggested(rows, path, r"is real.*axes=\('realisation', 'complex', 'tx'\)")


@pytest.mark.parametrize("write", [write_npy, write_mat, write_hdf5])
def test_real_array_is_rejected(write, path):
    write(path, array=20 * np.log10(abs(SQUARE_H)))
    assert read_suggestions(path, "is real.*decibels")


def test_measured_suggests_axes_that_fit_scheme():
    channel = ps.Measured(H.swapaxes(1, 2))
    with pytest.raises(ValueError, match=r"axes=\('realisation', 'tx', 'rx'\) for \(12, 2, 4\)"):
        channel.sample(ps.SM(1, 4, 4), 1)


def test_zero_matrices_and_columns_are_kept_and_counted_once(path):
    h = H * (np.arange(12) % 4 > 0)[:, None, None]
    write_npy(path, h)
    with pytest.warns(UserWarning, match=r"3 of the 12 matrices.* 0 all-zero columns") as caught:
        channel = ps.Measured(ps.read_matrices(path))
    assert len(caught) == 1 and caught[0].filename == __file__
    curve = ps.simulate(ps.SM(1, 4, 4), channel, 60)
    assert abs(curve.ber[0] - 3 / 12 / 2) < 5 * curve.stderr[0]
    curve.save(path.with_name("c.json"))
    assert ps.load(path.with_name("c.json")) == pickle.loads(pickle.dumps(curve)) == curve
    with pytest.warns(UserWarning, match=r"3 of the 12 matrices.* 9 all-zero columns"):
        ps.Measured(h * [1, 1, 0, 1])
