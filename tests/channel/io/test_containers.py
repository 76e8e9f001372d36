import gzip
import pickle
import re
import struct
import subprocess
import sys
import tracemalloc
import zipfile
from unittest import mock

import numpy as np
import pytest
import scipy.sparse

import pass_sm as ps
from pass_sm.channel.io import containers

from ...helpers import DATA
from .writers import (
    MATLAB_H,
    H,
    import_h5py,
    make_cells,
    make_records,
    write_hdf5,
    write_mat,
    write_mat4,
    write_mat7,
    write_mat73,
    write_npy,
    write_npz,
)

pytestmark = pytest.mark.filterwarnings("error")
SNR_DB = np.arange(5.0)


def write_zip(path, name):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(name, "1")


def write_array_dtype(path, values):
    with import_h5py().File(path, "w") as file:
        dataset = file.create_dataset("H", len(values), np.dtype((values.dtype, values.shape[1:])))
        dataset[...] = values


FORMS = {
    "npy": lambda p: write_npy(p, np.asfortranarray(H).astype(">c16")),
    "single precision": lambda p: write_npy(p, H.astype(np.complex64)),
    "records": lambda p: write_npy(p, make_records(H, ("re", "im"))),
    "npz": lambda p: write_npz(p, H=H, fc=5e9, note="text", flag=True, snr_db=SNR_DB),
    "mat": lambda p: write_mat(p, H=MATLAB_H, fc=5e9, note="text", options={"snr": [1, 2]}),
    "compressed": lambda p: write_mat7(p, H=MATLAB_H, note="text"),
    "cells": lambda p: write_mat(p, C=make_cells(H)),
    "cell grid": lambda p: write_mat(p, C=make_cells(H, (3, 4))),
    "cells of parts": lambda p: write_mat7(
        p, C=make_cells([{"re": h.real, "im": h.imag} for h in H])
    ),
    "sparse cells": lambda p: write_mat7(p, C=make_cells([scipy.sparse.csc_array(h) for h in H])),
    "nested struct": lambda p: write_mat(p, s={"site": {"H": MATLAB_H, "fc": 5e9}, "name": "hall"}),
    "struct array": lambda p: write_mat(
        p, s=np.array([(h, 1) for h in H], [("H", "O"), ("d", "O")])
    ),
    "cells in struct": lambda p: write_mat(p, s={"H": make_cells(H)}),
    "parts in struct": lambda p: write_mat(p, H={"re": MATLAB_H.real, "im": MATLAB_H.imag}),
    "v7.3": lambda p: write_mat73(p, H=MATLAB_H, fc=5e9, note="text", snr_db=SNR_DB),
    "v7.3 cells": lambda p: write_mat73(p, C=list(H)),
    "v7.3 struct": lambda p: write_mat73(p, s={"site": {"H": MATLAB_H}, "name": "hall"}),
    "v7.3 struct array": lambda p: write_mat73(p, s={"H": tuple(H), "d": (1.0,) * 12}),
    "hdf5": lambda p: write_hdf5(
        p, **{"site/H": H, "fc": 5e9, "loop": import_h5py().SoftLink("/")}
    ),
    "hdf5 text": lambda p: write_hdf5(p, H=H, note="text"),
    "hdf5 records": lambda p: write_hdf5(p, H=make_records(H, ("Real", "Imag"), "f4")),
    "hdf5 array dtype": lambda p: write_array_dtype(p, H),
    "hdf5 array dtype of records": lambda p: write_array_dtype(p, make_records(H)),
    "hdf5 parts": lambda p: write_hdf5(p, **{"H/real": H.real, "H/imag": H.imag}),
}


@pytest.mark.parametrize("form", FORMS)
def test_read_matrices_reads_form_and_rejects_truncation(form, path):
    FORMS[form](path)
    np.testing.assert_array_equal(ps.read_matrices(path), H)
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(ValueError, match=r"cannot read .*h\.MAT"):
        ps.read_matrices(path)


@pytest.mark.parametrize("variable", ["H", "C", "s.site.H", "many"])
def test_read_matrices_reads_octave_hdf5(variable):
    import_h5py()
    expected = (np.arange(1, 97) * (1 + 2j)).reshape(12, 4, 2).transpose(0, 2, 1)
    np.testing.assert_array_equal(ps.read_matrices(DATA / "octave.h5", variable), expected)


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"# Created by Octave\n# name: H\n# type: sparse complex matrix\n1 1 (1,2)\n2 2 (3,4)\n",
        b"Octave-1-L\0\1\0\0\0H",
        gzip.compress(b"1"),
        pickle.dumps(H),
        b"PAR1\x15\x04",
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0",
        b"[[1, 2]]",
        b'{"H": [1, 2]}',
        b"<html>1,2</html>",
        str(H[0]).encode(),
        str(H[0]).encode("utf-16"),
        b"%%MatrixMarket matrix array complex general\n1 1\n1 2",
        b"Dear reader",
        b"version https://git-lfs",
    ],
    ids=lambda content: str(content[:12]),
)
def test_unsupported_format_error_lists_formats(content, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"\.npy, \.npz, MAT-files, HDF5"):
        ps.read_matrices(path)


@pytest.mark.parametrize("name", ["h/data.pkl", "xl/workbook.xml", "h.csv"])
def test_foreign_zip_error_lists_formats(name, path):
    write_zip(path, name)
    with pytest.raises(ValueError, match=r"\.npy, \.npz, MAT-files, HDF5"):
        ps.read_matrices(path)


def test_hdf5_without_h5py_names_python_version(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    for content in b"\x89HDF\r\n\x1a\n", b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n\x1a\n":
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"Python 3\.14"):
            ps.read_matrices(path)


def test_missing_file_raises_file_not_found(path):
    with pytest.raises(FileNotFoundError):
        ps.read_matrices(path)


def test_oversized_npy_is_rejected_from_its_header(path):
    with path.open("wb") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (2**23, 4, 4)}
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(file.tell() + 2**31)
    with pytest.raises(ValueError, match="limit"):
        ps.read_matrices(path)


def test_oversized_hdf5_dataset_is_rejected_unread(path):
    with import_h5py().File(path, "w") as file:
        file.create_dataset("H", (2**40, 2, 4), "c16", chunks=(1, 2, 4))
    with pytest.raises(ValueError, match="limit"):
        ps.read_matrices(path)


def test_large_file_loads_only_named_top_level_array(path, monkeypatch):
    monkeypatch.setattr(containers, "MAX_LOAD_BYTES", 100)
    write_mat7(path, H=MATLAB_H, s={"G": MATLAB_H})
    np.testing.assert_array_equal(ps.read_matrices(path, "H"), H)
    for variable in None, "s.G":
        with pytest.raises(ValueError, match="limit of 2 GiB"):
            ps.read_matrices(path, variable)


@pytest.mark.parametrize("write", [write_mat, write_mat7, write_mat73, write_npz])
def test_named_variable_leaves_others_unloaded(write, path):
    other = np.random.default_rng(0).random(2**20)
    write(path, other=other, H=H[0])
    tracemalloc.start()
    matrices = ps.read_matrices(path, "H")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(matrices, H[:1])
    assert peak_bytes < other.nbytes / 3


def append_matlab_object(path, name, kind):
    """Append a variable as MATLAB saves a string or a table."""
    body = struct.pack("<4I", 6, 8, 17, 0)
    for text in name, "MCOS", kind:
        body += struct.pack("<2I", 1, len(text)) + text.encode().ljust(8, b"\0")
    # Its metadata: a uint32 scalar with no name.
    metadata = struct.pack("<12I", 6, 8, 13, 0, 5, 8, 1, 1, 1, 0, 6 | 4 << 16, 1)
    body += struct.pack("<2I", 14, len(metadata)) + metadata
    path.write_bytes(path.read_bytes() + struct.pack("<2I", 14, len(body)) + body)


def test_matlab_string_does_not_prevent_reading(path):
    write_mat(path, H=MATLAB_H)
    append_matlab_object(path, "site", "string")
    append_matlab_object(path, "band", "string")
    for variable in None, "H":
        np.testing.assert_array_equal(ps.read_matrices(path, variable), H)


@pytest.mark.parametrize("write", [write_mat, write_mat4, write_mat7, write_mat73])
def test_sparse_matrix_is_read_dense(write, path):
    matrix = H[0] * [1, 0, 0, 1]
    write(path, H=scipy.sparse.csc_array(matrix), snr_db=SNR_DB)
    np.testing.assert_array_equal(ps.read_matrices(path), [matrix])


def test_sparse_files_of_scipy_and_octave(tmp_path):
    matrix = scipy.sparse.csc_array(H[0] * [1, 0, 0, 1])
    scipy.sparse.save_npz(tmp_path / "h.npz", matrix.tocoo())
    np.testing.assert_array_equal(ps.read_matrices(tmp_path / "h.npz"), [matrix.toarray()])
    with import_h5py().File(tmp_path / "h.h5", "w") as file:
        file["H/type"] = np.bytes_("sparse complex matrix")
        parts = {"cidx": matrix.indptr, "ridx": matrix.indices, "data": make_records(matrix.data)}
        columns = {name: part[:, None] for name, part in parts.items()}
        file["H"].create_group("value").update(columns, nr=2, nc=4)
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = 1
    np.testing.assert_array_equal(ps.read_matrices(tmp_path / "h.h5"), [matrix.toarray()])


def test_virtual_dataset_requires_every_source(path):
    h5py = import_h5py()
    layout = h5py.VirtualLayout(H.shape, complex)
    for start in 0, 6:
        write_hdf5(path.with_name(f"part{start}.h5"), H=H[start : start + 6])
        layout[start : start + 6] = h5py.VirtualSource(f"part{start}.h5", "H", (6, 2, 4))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("H", layout)
    np.testing.assert_array_equal(ps.read_matrices(path), H)
    source = path.with_name("part6.h5")
    for damage in lambda: write_hdf5(source, G=H), lambda: source.write_text("?"), source.unlink:
        damage()
        with pytest.raises(ValueError, match="cannot read"):
            ps.read_matrices(path)


@pytest.mark.parametrize("size", [512, 4096, 2**16])
def test_hdf5_user_block_is_skipped(size, path):
    with import_h5py().File(path, "w", userblock_size=size) as file:
        file["H"] = H
    path.write_bytes(b"1,2,3\n" + path.read_bytes()[6:])
    np.testing.assert_array_equal(ps.read_matrices(path), H)


def test_hdf5_open_for_writing_is_rejected(path, monkeypatch):
    import_h5py()
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    code = "import h5py, sys; f = h5py.File(sys.argv[1], 'w'); f['H'] = [[1j, 2]]; f.flush()"
    command = [sys.executable, "-c", f"{code}; print(flush=True); input()", path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="unable to lock"):
            ps.read_matrices(path)
        writer.communicate(b"\n")
    assert ps.read_matrices(path).shape == (1, 1, 2)


@pytest.mark.parametrize("write", [write_mat, write_mat73])
def test_variable_selects_struct_field(write, path):
    write(path, s={"up": {"H": MATLAB_H}, "down": {"H": H[0]}}, snr=SNR_DB)
    for name in "s.up.H", "/s/up/H", "s.up", "up":
        np.testing.assert_array_equal(ps.read_matrices(path, name), H)
    for name in "H", "other", None:
        with pytest.raises(ValueError, match=r"variable must.*'s.up.H': \(2, 4, 12\)"):
            ps.read_matrices(path, name)


def test_names_of_v73_cells_are_not_looked_up(path):
    """HDF5 searches the file for each such name, so the time would be quadratic in the cells."""
    write_mat73(path, C=list(H))
    with mock.patch.object(import_h5py().h5i, "get_name", return_value=b"/C") as get_name:
        np.testing.assert_array_equal(ps.read_matrices(path), H)
    assert get_name.called
    assert len({call.args[0].id for call in get_name.call_args_list}) == 1


def test_cells_behind_external_link_are_read_from_their_own_file(path):
    target = path.with_name("target.mat")
    write_mat73(target, C=list(H))
    write_hdf5(path, C=import_h5py().ExternalLink(str(target), "/C"))
    np.testing.assert_array_equal(ps.read_matrices(path), H)


def test_error_lists_only_first_of_many_arrays(path):
    write_mat(path, C=make_cells([np.ones((2, 2 + k % 2)) for k in range(500)]))
    with pytest.raises(ValueError, match=r"C\{1\}.*\[\.\.\.\]") as raised:
        ps.read_matrices(path)
    assert len(str(raised.value)) < 1500


def test_unequal_cells_are_named_by_index(path):
    write_mat(path, C=make_cells([H[0], H[1, :1]]))
    with pytest.raises(ValueError, match=r"'C\{2\}': \(1, 4\)"):
        ps.read_matrices(path)
    np.testing.assert_array_equal(ps.read_matrices(path, "C{1}"), H[:1])


PART_NAMES = """H_real/H_imag Hre/Him real/imag re/im Hr/Hi H_R/H_I H_I/H_Q realH/imagH Re_H/Im_H
HReal/HImag real_part/imag_part H_real_test/H_imag_test H_REAL/H_IMAG ch_real/ch_imaginary"""


@pytest.mark.parametrize("names", PART_NAMES.split())
@pytest.mark.parametrize(("write", "h"), [(write_npz, H), (write_mat73, MATLAB_H)])
def test_named_parts_form_one_array(names, write, h, path):
    real_name, imaginary_name = names.split("/")
    write(path, **{imaginary_name: h.imag, real_name: h.real}, fc=5e9, snr_db=SNR_DB)
    np.testing.assert_array_equal(ps.read_matrices(path), H)
    with pytest.raises(ValueError, match="is real"):
        ps.read_matrices(path, real_name)


def test_variable_selects_among_pairs_of_parts(path):
    write_npz(path, H_re=H.real, H_im=H.imag, G_re=H.imag, G_im=H.real, H=2 * H)
    np.testing.assert_array_equal(ps.read_matrices(path, "G"), 1j * H.conj())
    np.testing.assert_array_equal(ps.read_matrices(path, "H"), 2 * H)


@pytest.mark.parametrize(
    "arrays",
    [
        {"Hr": H, "Hi": H},
        {"H_re": H.real, "H_im": H.imag[1:]},
        {"H": H, "G": H},
        {"H": H, "positions": np.ones((12, 3))},
        {"H": H, "pilots": H[0, 0]},
        {"H_dB": H.real, "pilots": H[0]},
        {"H": H.real > 0, "pilots": H[0]},
        {"H": make_cells([H[0], H[1, :1]]), "pilots": H[0]},
        {"H": scipy.sparse.eye_array(4), "pilots": H[0]},
        {"H": np.zeros((0, 0)), "pilots": H[0]},
        {"H": np.zeros((0, 4), complex)},
        {"note": "text"},
    ],
    ids=lambda arrays: "+".join(arrays),
)
def test_several_or_no_candidates_require_variable(arrays, path):
    write_npz(path, **arrays)
    with pytest.raises(ValueError, match="variable must name one array") as raised:
        ps.read_matrices(path)
    assert set(re.findall(r"'(\w+)':", str(raised.value))) == set(arrays) - {"note"}


def test_broken_link_is_not_replaced_by_other_array(path):
    write_hdf5(path, H=import_h5py().ExternalLink("missing.h5", "H"), pilots=H[0])
    for variable in None, "H":
        with pytest.raises(ValueError, match="variable must name one array of numbers"):
            ps.read_matrices(path, variable)
