"""Write channel files as the usual tools do, and paste the `axes` that an error suggests."""

import ast
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import pass_sm as ps

from ...helpers import gaussian

H = gaussian(np.random.default_rng(0), 12, 2, 4).astype(np.complex64).astype(complex)
MATLAB_H = np.moveaxis(H, 0, -1)


def import_h5py():
    return pytest.importorskip("h5py", reason="h5py has no build for this Python")


def make_cells(items, shape=(1, -1)):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array.reshape(shape, order="F")


def make_records(values, names=("real", "imag"), kind="f8"):
    return np.rec.fromarrays([values.real, values.imag], [(name, kind) for name in names])


def write_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def write_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def write_mat(path, **variables):
    scipy.io.savemat(path, variables, appendmat=False)


def write_mat7(path, **variables):
    """Write a compressed file with MATLAB's own header, which has a comma."""
    scipy.io.savemat(path, variables, appendmat=False, do_compression=True)
    with path.open("r+b") as file:
        file.write(b"MATLAB 5.0 MAT-file, Platform: GLNXA64".ljust(116))


def write_mat4(path, **variables):
    scipy.io.savemat(path, variables, appendmat=False, format="4")


def write_hdf5(path, **arrays):
    with import_h5py().File(path, "w") as file:
        file.update(arrays)


def write_mat73(path, **variables):
    """Use MATLAB's layout. A list is a cell array, and a dict of tuples a struct array."""
    h5py = import_h5py()

    def encode_numbers(values):
        return make_records(values) if np.iscomplexobj(values) else values + np.uint8(0)

    def create_node(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field in value.items():
                create_node(node, *field)
        elif isinstance(value, list | tuple):
            targets = file.require_group("#refs#")
            references = [[create_node(targets, f"r{len(targets)}", item).ref] for item in value]
            node = group.create_dataset(name, data=np.array(references, h5py.ref_dtype))
            kind = "cell" if isinstance(value, list) else None
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16([[*value.encode()]]).T), "char"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            data = encode_numbers(value.data)
            node.update(data=data, ir=np.uint64(value.indices), jc=value.indptr)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        else:
            node = group.create_dataset(name, data=encode_numbers(np.atleast_2d(value).T))
            kind = "logical" if np.asarray(value).dtype == bool else "double"
        if kind:
            node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for variable in variables.items():
            create_node(file, *variable)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def read_suggestions(path, match="axes=", **options):
    """Assert that reading fails, and return what each suggested `axes` reads."""
    with pytest.raises(ValueError, match=match) as raised:
        ps.read_matrices(path, **options)
    suggestions = re.findall(r"axes=(\([^)]*\))(?: for (\([^)]*\)))?", str(raised.value))
    assert 1 <= len(suggestions) <= 3
    results = [ps.read_matrices(path, axes=ast.literal_eval(axes)) for axes, _ in suggestions]
    for (_, stated_shape), matrices in zip(suggestions, results, strict=True):
        assert stated_shape in ("", str(matrices.shape))
    return results


def assert_suggested(expected, path, match="axes=", **options):
    assert any(np.array_equal(h, expected) for h in read_suggestions(path, match, **options))
