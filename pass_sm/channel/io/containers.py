"""Load the arrays of a NumPy, MATLAB or HDF5 file by name, such as ``s.H``. Nothing is unpickled.

Each loader returns a tree and the convention for its axes. In a tree, a struct or a group is a dict
and a cell array is a list. It holds only the top-level variable `root`, if the file has that.
"""

import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ..._utils.validation import check_size
from .layout import Convention

type Arrays = dict[str, tuple[np.ndarray, bool]]  # by path, with whether axis 0 runs over cells

MAX_LOAD_BYTES = 2**31  # of a file from which a struct, or every variable, is loaded
_UNREADABLE = np.empty(0, object)  # Python objects, a MATLAB object or a broken link


def _check_size(name: str, entry_count: int) -> None:
    check_size(f"the array {name!r}", entry_count, "save a part of it")


def _select_names(file: Path, names: list[str], root: str | None) -> list[str]:
    if root not in names and file.stat().st_size > MAX_LOAD_BYTES:
        raise ValueError("past the limit of 2 GiB, variable must name an array outside any struct")
    return [root] if root in names else [name for name in names if not name.startswith("#")]


def load_numpy(file: Path, root: str | None) -> tuple[Any, Convention]:
    with file.open("rb") as stream:
        if not stream.peek().startswith(b"PK"):
            return np.load(file, mmap_mode="r"), "numpy"
        archive = np.load(stream)
        if {"format", "shape", "data"} <= set(archive):
            return scipy.sparse.load_npz(file), "numpy"
        tree = dict.fromkeys(_select_names(file, list(archive), root), _UNREADABLE)
        for name in tree:
            _check_size(name, archive.zip.getinfo(f"{name}.npy").file_size // 16)  # as complex128
            with contextlib.suppress(ValueError):  # it would need unpickling
                tree[name] = archive[name]
        return tree, "numpy"


def load_mat(file: Path, root: str | None) -> tuple[Any, Convention]:
    listing = []
    with contextlib.suppress(TypeError):  # whosmat cannot list a MATLAB string or table
        listing = scipy.io.whosmat(file, appendmat=False)
    _select_names(file, [name for name, _, kind in listing if kind not in ("struct", "cell")], root)
    names = [name for name, _, _ in listing if name == root] or None
    for name, shape, _ in listing:
        _check_size(name, math.prod(shape) if name == root or not names else 0)
    variables = scipy.io.loadmat(file, appendmat=False, variable_names=names, spmatrix=False)
    is_from_scipy = b"MAT-file Platform" in variables.get("__header__", b"")  # with no comma
    tree = {name: value for name, value in variables.items() if not name.startswith("__")}
    return tree, "scipy" if is_from_scipy else "matlab"


def load_hdf5(file: Path, root: str | None) -> tuple[Any, Convention]:
    try:
        import h5py  # slow to import, and absent on Python 3.15
    except ImportError:
        raise ValueError("HDF5 and -v7.3 need h5py, and so Python 3.14. Or save with -v7") from None
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401 (the import registers its compression filters)

    def load_dataset(dataset: Any) -> np.ndarray:
        # HDF5 would return zeros for a missing source of a virtual dataset.
        for _, path, name, _ in dataset.virtual_sources() if dataset.is_virtual else ():
            with h5py.File(file if path == "." else file.parent / path) as source:
                source[name]
        if dataset.dtype.names == ("real", "imag"):
            return dataset.astype([("real", float), ("imag", float)])[...].view(complex)
        return dataset[...]

    def load_node(node: Any, parents: list[Any]) -> Any:
        if node is None or node in parents or isinstance(node, h5py.Datatype):
            return _UNREADABLE if node is None else {}
        parents = [*parents, node]
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            kind = node["type"][()].decode()
            node = node["value"]
        if kind.endswith(("char", "string", "datetime", "handle")):
            return {}
        if {"MATLAB_empty", "MATLAB_object_decode", "OCTAVE_EMPTY_MATRIX"} & set(node.attrs):
            return _UNREADABLE
        if isinstance(node, h5py.Group):
            members = {key: load_node(node.get(key), parents) for key in node}
            if "jc" in members or "cidx" in members:
                return _build_sparse(members, node.attrs.get("MATLAB_sparse", members.get("nr")))
            return [members[key] for key in members if key != "dims"] if kind == "cell" else members
        if node.shape is None or h5py.check_string_dtype(node.dtype):
            return {}
        _check_size(parents[1].name, node.size)  # a cell's own name takes a search of the file
        values = load_dataset(node)
        if h5py.check_ref_dtype(node.dtype):  # a cell array, or a field of a struct array
            return [load_node(node.file[cell], parents) for cell in values.flat]
        return values.T if is_matlab else values

    with h5py.File(file, locking="best-effort") as top:
        nodes = {name: top.get(name) for name in _select_names(file, list(top), root)}
        marks = {mark for node in nodes.values() for mark in getattr(node, "attrs", ())}
        is_matlab = bool(marks & {"MATLAB_class", "OCTAVE_NEW_FORMAT"})
        tree = {name: load_node(node, [top]) for name, node in nodes.items()}
        return tree, "matlab" if is_matlab else "hdf5"


def _build_sparse(members: dict[str, np.ndarray], row_count: Any) -> Any:
    keys = ("data", "ir", "jc") if "jc" in members else ("data", "ridx", "cidx")
    values, rows, starts = (np.ravel(members.get(key, [])) for key in keys)
    return scipy.sparse.csc_array((values, rows, starts), (int(row_count), len(starts) - 1))


def flatten_tree(tree: Any, name: str = "") -> Arrays:
    """Return each array in `tree` but text."""
    _check_size(name, math.prod(getattr(tree, "shape", ())))
    if isinstance(tree, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return {}
    if scipy.sparse.issparse(tree):
        tree = tree.tocoo().toarray()  # COO validates the indices
    if isinstance(tree, np.ndarray) and tree.dtype.hasobject and tree.size:
        fields = tree.dtype.names
        tree = [{key: cell[key] for key in fields} if fields else cell for cell in tree.T.flat]
    elif isinstance(tree, np.ndarray) and tree.dtype.names:  # records, such as (re, im)
        tree = {field: tree[field] for field in tree.dtype.names}
    if isinstance(tree, dict):
        members = (flatten_tree(value, f"{name}.{key}".lstrip(".")) for key, value in tree.items())
        return {path: array for member in members for path, array in member.items()}
    if not isinstance(tree, list):
        return {name: (tree, False)} if np.asarray(tree).dtype.kind in "biufcO" else {}
    cells = [flatten_tree(cell, name) for cell in tree]
    arrays: Arrays = {}
    for path in dict.fromkeys(path for cell in cells for path in cell):
        elements = {number: cell[path] for number, cell in enumerate(cells, 1) if path in cell}
        if len(elements) < len(cells) or len({array.shape for array, _ in elements.values()}) > 1:
            arrays |= {path.replace(name, f"{name}{{{n}}}", 1): elements[n] for n in elements}
        else:
            stacked = np.array([array for array, _ in elements.values()])
            arrays[path] = (stacked, True) if len(cells) > 1 else elements[1]
    return arrays
