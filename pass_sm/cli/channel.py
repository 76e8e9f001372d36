"""The channel flags, and the construction of a channel from them."""

import os
import sys
from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

import numpy as np

from .._utils.validation import check_integer
from ..channel import Channel, Measured, Rayleigh, Rician, Room
from ..channel.base import MAX_MATRIX, MAX_N_R
from ..channel.io import load_array, read_matrices
from ..channel.io.layout import RX, TX, suggest_axes
from ..codebook import Scheme
from .arguments import (
    Flags,
    FlagTable,
    add_flags,
    format_flag,
    is_numeric,
    parse_area,
    parse_db,
    parse_energy,
    parse_fraction,
    parse_hertz,
    parse_integer,
    parse_number,
    parse_position,
    reject_flags,
    select_flags,
    split_list,
)

_CHANNEL_CLASSES = {"room": Room, "rayleigh": Rayleigh, "rician": Rician}
_COMMON_FLAGS: FlagTable = {
    "n_r": (parse_integer, "N", "receive antennas (default 4)"),
    "k_db": (parse_db, "X", "Rician factor in dB, inf or -inf (default 10)"),
    "csi_error": (parse_fraction, "X", "relative variance of the error in H"),
    "pilot_energy": (parse_energy, "X", "estimate H from pilots of this energy over Es: 1 or 10dB"),
}
_MATRICES_FLAGS: FlagTable = {
    "variable": (str, "NAME", "the array's name in the file; s.H is a field of a struct"),
    "axes": (list, "AXIS", "a name for each of its axes: realisation, rx, tx, path or complex"),
}
_RICIAN_FLAGS: FlagTable = {
    "mean": (str, "FILE", "the line of sight (default all ones); FILE:NAME is one array of a file"),
    "tx_correlation": (str, "RHO|FILE", "rho^|i-j| between pinches, or the matrix (default 0)"),
    "rx_correlation": (str, "RHO|FILE", "the same between receive antennas"),
}
_ROOM_FLAGS: FlagTable = {
    "ue": (parse_position, "X Y AZIMUTH", "fix the UE: metres, and radians or degrees as 90deg"),
    "ue_area": (parse_area, "X0:X1 Y0:Y1", "keep a random UE in this rectangle, in metres"),
    "follow": (bool, "", "centre each row of pinches abreast of the UE"),
    "pinches": (str, "X,Y,Z ...", "your own positions in metres, or a file of them"),
    "frequency": (parse_hertz, "X", "carrier in Hz, or as 28GHz (default 5e9)"),
    "d_x": (parse_number, "X", "the room's length along the waveguides, in metres (default 20)"),
    "d_y": (parse_number, "X", "its width (default 20)"),
    "d_z": (parse_number, "X", "its height (default 3)"),
    "ue_height": (parse_number, "X", "in metres (default 1)"),
    "antenna_spacing": (parse_number, "X", "at the UE, in wavelengths (default 0.5)"),
    "n_g": (parse_number, "X", "the waveguides' refractive index (default 1.4)"),
    "path_loss_exponent": (parse_number, "X", "(default 2)"),
    "waveguide_spacing": (parse_number, "X", "in metres (default: spread over the room)"),
    "pinch_spacing": (parse_number, "X", "in metres (default: spread over the room)"),
    "waveguide_loss": (parse_number, "X", "in dB/m (default 0)"),
    "blockage": (parse_number, "X", "beta in P(LoS) = exp(-beta d), per metre (default 0)"),
}
FILE_FLAGS = ("matrices", "pinches", *_RICIAN_FLAGS)


def add_channel_flags(parser: ArgumentParser, *extra_choices: str) -> None:
    """Add the flags of all channels. `extra_choices` are further values of ``--channel``."""
    group = parser.add_argument_group("channel")
    source_flags: FlagTable = {
        "channel": ((*_CHANNEL_CLASSES, *extra_choices), "", "(default room)"),
        "matrices": (str, "FILE", "your own: .npy, .npz, .mat, HDF5 or text"),
    }
    add_flags(group.add_mutually_exclusive_group(), source_flags)
    add_flags(group, _COMMON_FLAGS)
    add_flags(parser.add_argument_group("matrices"), _MATRICES_FLAGS)
    add_flags(parser.add_argument_group("rician"), _RICIAN_FLAGS)
    add_flags(parser.add_argument_group("room"), _ROOM_FLAGS)


def build_channel(flags: Flags, scheme: Scheme | None = None) -> Channel:
    """Build the channel that `flags` describe. `scheme` is None in a design search."""
    kind = "matrices" if "matrices" in flags else flags.get("channel", "room")
    _reject_inapplicable_flags(flags, kind)
    arguments = select_flags(flags, *_COMMON_FLAGS, *_ROOM_FLAGS)
    if kind == "matrices":
        return Measured(_read_matrices_flag(flags, scheme), **arguments)
    if kind == "awgn" and scheme:
        matrix = _build_awgn_matrix(scheme.n_t, arguments.pop("n_r", None))
        return Measured(matrix, **arguments)
    for name in select_flags(flags, *FILE_FLAGS):
        is_literal = name != "mean" and is_numeric(flags[name])
        value = _parse_literal(name, flags[name]) if is_literal else _read_array_flag(flags, name)
        arguments[name] = value
        if name in ("mean", "rx_correlation") and np.ndim(value):
            arguments.setdefault("n_r", np.shape(value)[0])
    return _CHANNEL_CLASSES[kind](**arguments)


def _reject_inapplicable_flags(flags: Flags, kind: str) -> None:
    """Raise `ValueError` for a flag that a channel of this `kind` would ignore."""
    if kind == "matrices":
        model_flags = "n_r", "k_db", *_ROOM_FLAGS, "baselines", *_RICIAN_FLAGS
        return reject_flags(flags, *model_flags, reason="cannot be combined with --matrices")
    reject_flags(flags, "variable", reason="needs --matrices")
    if "mean" not in flags:
        reject_flags(flags, "axes", reason="needs --matrices")
    if kind != "room":
        reject_flags(flags, *_ROOM_FLAGS, "baselines", reason="needs --channel room")
    if kind != "rician":
        reject_flags(flags, *_RICIAN_FLAGS, reason="needs --channel rician")
    if kind not in ("room", "rician"):
        reject_flags(flags, "k_db", reason="needs --channel room or rician")
    if "pinches" in flags:
        reject_flags(flags, "follow", reason="moves evenly spaced rows, and not --pinches")


def _parse_literal(name: str, text: str) -> np.ndarray | float:
    """Parse the coordinates of ``--pinches``, or the coefficient of a correlation flag."""
    try:
        if name == "pinches":
            return np.reshape(list(map(parse_number, split_list(text))), (-1, 3))
        return parse_number(text)
    except ValueError, ArgumentTypeError:
        expected = "x, y and z for each pinch" if name == "pinches" else "rho with a decimal point"
        raise ValueError(
            f"{format_flag(name)} must be {expected}, or a file, got {text!r}"
        ) from None


def find_input_flag(flags: Flags, path: Path) -> str | None:
    """Return the flag that reads the file at `path`, if there is one."""
    for name, text in select_flags(flags, *FILE_FLAGS).items():
        file_name = text if name == "matrices" else _split_file_argument(text)[0]
        input_path = Path(file_name).expanduser()
        if path.exists() and os.path.isfile(input_path) and path.samefile(input_path):
            return format_flag(name)
    return None


def _split_file_argument(text: str) -> tuple[str, str | None]:
    """Return the path and the variable of FILE or FILE:NAME."""
    path, _, variable = text.rpartition(":")
    return (path, variable) if Path(path).expanduser().is_file() else (text, None)


def _read_array_flag(flags: Flags, name: str) -> np.ndarray:
    """Read the array that the flag `name` gives as FILE or FILE:NAME."""
    path, variable = _split_file_argument(flags[name])
    try:
        if name == "mean":
            matrices = read_matrices(path, variable, axes=flags.get("axes"))
            return matrices[0] if len(matrices) == 1 else matrices
        # With explicit axes, a real correlation matrix is accepted.
        return load_array(path, variable, (RX, TX), is_positions=name == "pinches")[0]
    except ValueError as error:
        message = str(error).replace("variable must", f"{format_flag(name)} FILE:NAME must")
        raise ValueError(message) from None


def _read_matrices_flag(flags: Flags, scheme: Scheme | None) -> np.ndarray:
    """Read the file of ``--matrices``, and report its shape on standard error."""
    path = flags["matrices"]
    matrices = read_matrices(path, **select_flags(flags, *_MATRICES_FLAGS))
    count, n_r, n_t = matrices.shape
    quantity = "one matrix" if count == 1 else f"{count} realisations"
    summary = f"Read {path} as {quantity} of {n_r} x {n_t} (receive antennas x pinches)"
    if scheme and n_t != scheme.n_t:
        values, convention, _ = load_array(path, flags.get("variable"), (RX, TX))
        suggestion = suggest_axes(values.shape, convention, n_t=scheme.n_t) or "--axes"
        raise ValueError(
            f"{summary}, but --n-wg and --n-p make {scheme.n_t} pinches; if the axes were "
            f"misread, give {suggestion}"
        )
    print(summary, file=sys.stderr)
    return matrices


def _build_awgn_matrix(n_t: int, n_r: int | None) -> np.ndarray:
    """Return H without fading. Several pinches are distinguishable only with one antenna each."""
    if n_t == 1:
        return np.ones((1, check_integer("n_r", 1 if n_r is None else n_r, 1, MAX_N_R), 1))
    if n_r not in (None, n_t) or n_t**2 > MAX_MATRIX:
        raise ValueError(
            f"--channel awgn needs one antenna per pinch, so --n-r must equal the {n_t} pinches, "
            f"and the limit is {MAX_MATRIX**0.5:.0f}"
        )
    print(f"AWGN: H is the identity, with one antenna for each of {n_t} pinches", file=sys.stderr)
    return np.eye(n_t)
