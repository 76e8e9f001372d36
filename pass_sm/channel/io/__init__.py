"""Read channel matrices, one matrix, or pinch positions from a file.

`containers` lists the arrays of a binary file, `text` parses a table of numbers, and `layout`
assigns a name to each axis.
"""

import re
import textwrap
from collections.abc import Sequence

import numpy as np

from ..._utils.files import PathLike, check_path
from ..._utils.validation import Complexes, check_array, check_instance
from . import containers, layout, text
from .layout import Axes, Convention

# The first signature that matches gives the loader. HDF5's may follow a user block.
_LOADERS = {
    rb"\x93NUMPY|PK\x03\x04.{26}[^\0]+\.npy": containers.load_numpy,
    rb"(.{512})*\x89HDF": containers.load_hdf5,
    rb"MATLAB 5|.{12}[\0\1]\0\0[\0\1].{4}[A-Za-z]\w*\0": containers.load_mat,  # or -v4
}
_SIGNATURE_BYTES = 2**17


def read_matrices(
    path: PathLike, variable: str | None = None, *, axes: Sequence[str] | None = None
) -> Complexes:
    """Read channel matrices for `Measured`, as shape (realisations, n_r, n_t).

    Without `axes`, the data must be complex. Two axes are then one matrix, and three have the
    realisations last in MATLAB's and Octave's files, and first in the others. Anything else, and
    any shape that suggests another order, raises `ValueError` with the likeliest `axes`.

    Args:
        path: A ``.npy``, ``.npz``, ``.mat`` (any version), HDF5 or text file. Its content decides.
        variable: The array's name, if the file holds several. ``"s.H"`` is a field of a struct,
            or a member of a group. The elements of a cell or struct array make a first axis.
            Parts such as ``H_real`` and ``H_imag`` are one array, ``"H"``.
        axes: A name for each axis, in the file's order: ``"realisation"`` (any number, flattened
            in order), ``"rx"``, ``"tx"``, ``"path"`` (summed) or ``"complex"`` (the real and the
            imaginary part). A name that is missing has length 1. MATLAB's path gains are
            ``("realisation", "path", "tx", "rx")``.

    Returns:
        A complex array, at the file's own scale.
    """
    words = " ".join(map(str, np.array(axes, object).flat)).lower().replace("realiz", "realis")
    names = None if axes is None else tuple(re.findall(r"\w+", words))
    values, convention, names = load_array(path, variable, names)
    source = f"{f'{variable!r} in ' if variable else ''}{path} of shape {values.shape}"
    names = layout.infer_axes(source, values, convention) if names is None else names
    matrices = layout.arrange_axes(source, values, convention, names)
    return check_array(source, np.require(matrices, complex, ["C", "W"]), complex)


def load_array(
    path: PathLike, variable: str | None, axes: Axes | None = None, is_positions: bool = False
) -> tuple[np.ndarray, Convention, Axes | None]:
    """Return an array in the file's own shape, its convention, and its layout if that is stated."""
    file = check_path("path", path)
    if variable is not None:
        variable = check_instance("variable", variable, str, "a name").strip("/").replace("/", ".")
    with file.open("rb") as stream:
        head = stream.read(_SIGNATURE_BYTES)
    try:
        for signature, load_tree in _LOADERS.items():
            if re.match(signature, head, re.DOTALL):
                tree, convention = load_tree(file, variable and re.split("[.{]", variable)[0])
                values, is_cells = _select_array(containers.flatten_tree(tree), variable)
                return values, "cells" if is_cells else convention, axes
        if variable is not None or file.stat().st_size > text.MAX_TEXT_BYTES:
            raise ValueError(f"{text.UNSUPPORTED}, which takes no variable and has at most 32 MiB")
        table = text.parse_table(file.read_bytes())
        if is_positions:
            return text.extract_positions(table), "numpy", None
        values, axes = text.extract_entries(table, axes)
        return values, "numpy", axes
    except Exception as error:  # the libraries raise almost any class for a damaged file
        raise ValueError(f"cannot read {file}: {error}") from None


def _select_array(arrays: containers.Arrays, variable: str | None) -> tuple[np.ndarray, bool]:
    """Return the array that `variable` names, or else the only candidate inside it."""
    parts = set()
    for real_name, imaginary_name, name in [*text.find_part_pairs(arrays)]:
        (real, is_cells), (imaginary, _) = arrays[real_name], arrays[imaginary_name]
        if real.shape == imaginary.shape and {real.dtype.kind, imaginary.dtype.kind} <= {*"iuf"}:
            name = name if name and name not in arrays else f"{real_name}+{imaginary_name}"
            arrays[name] = real + 1j * imaginary, is_cells
            parts |= {real_name, imaginary_name} - {variable}
    shapes = {name: array.shape for name, (array, _) in arrays.items() if name not in parts}
    names = [name for name in shapes if f".{variable}." in f".{name}." or not variable]
    names = [variable] if variable in names else names
    # Scalars do not count beside another array, nor real vectors such as snr_db beside a matrix.
    ranks = {name: sum(n != 1 for n in shapes[name][arrays[name][1] :]) for name in names}
    max_rank = max(ranks.values(), default=0)
    for name in names:
        is_real_vector = ranks[name] == 1 and arrays[name][0].dtype.kind in "iuf"
        if ranks[name] < max_rank and (ranks[name] == 0 or is_real_vector):
            del ranks[name]
    if len(ranks) != 1 or not arrays[next(iter(ranks))][0].size:
        listing = textwrap.shorten(str(shapes), 1000)
        raise ValueError(f"variable must name one array of numbers in {listing}, got {variable!r}")
    return arrays[next(iter(ranks))]
