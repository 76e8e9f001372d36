"""The cost of reading one variable of a channel file, beside other variables of growing size."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from .tools import Rows, measure_process

RNG = np.random.default_rng(0)


def draw_matrices(count: int) -> np.ndarray:
    return RNG.standard_normal((4, 32, 2 * count)).view(complex)


def write_v7(path: Path, h: np.ndarray, scale: int) -> None:
    cells = np.empty(10 * scale, object)
    cells[:] = [np.zeros(10**6)] * len(cells)  # which compress quickly, and load as any others
    scipy.io.savemat(path, {"log": cells, "H": h}, do_compression=True)


def write_struct(path: Path, h: np.ndarray, scale: int) -> None:
    fields = {f"log{k}": np.zeros(10**6) for k in range(10 * scale)}
    scipy.io.savemat(path, {"s": fields | {"H": h}}, do_compression=True)


def write_v73(path: Path, h: np.ndarray, scale: int) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = np.ascontiguousarray(h.T).view([("real", float), ("imag", float)])
        file["H"].attrs["MATLAB_class"] = np.bytes_("double")
        cells = (
            file.create_dataset(f"#refs#/{k}", data=np.ones((k % 7 + 1, 1)))
            for k in range(1000 * scale)
        )
        file["log"] = np.array([[cell.ref for cell in cells]], h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_v73_cells(path: Path, h: np.ndarray) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        cells = (file.create_dataset(f"#refs#/{k}", data=matrix.T) for k, matrix in enumerate(h))
        file["H"] = np.array([[cell.ref for cell in cells]], h5py.ref_dtype)
        file["H"].attrs["MATLAB_class"] = np.bytes_("cell")


def write_cases(path: Path) -> Iterator[tuple[str, str | None]]:
    """Write each case to `path`, and yield its description and the variable to read."""
    for write, description, variable in (
        (write_v7, "-v7, beside {}0 cells of 8 MB", "H"),
        (write_struct, "-v7, in a struct with {}0 fields of 8 MB", "s.H"),
        (write_v73, "-v7.3, beside {}000 cells", "H"),
    ):
        for count, scale in ((5000, 1), (5000, 10), (50_000, 1)):
            h = draw_matrices(count)
            write(path, h, scale)
            for name in (variable, None)[: 2 if scale == 10 else 1]:
                yield f"H of {h.nbytes / 1e6:.0f} MB, {description.format(scale)}", name
    for count in (1000, 10_000):
        write_v73_cells(path, draw_matrices(count).transpose(2, 0, 1))
        yield f"H as {count:,} cells, -v7.3", "H"
    for count in (100, 1000):
        np.savetxt(path, draw_matrices(count).reshape(-1, 32))
        yield f"Text of {path.stat().st_size / 1e6:.1f} MB", None


def measure_readers() -> Rows:
    yield "File", "`variable`", "Processor time", "Peak memory"
    yield "None: the import alone", "", "", measure_process("import h5py")[1]
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "h.mat")
        for case, variable in write_cases(path):
            axes = ("rx", "tx") if case.startswith("Text") else None
            code = (
                "import h5py; start = time.process_time()\n"
                f"ps.read_matrices({str(path)!r}, {variable!r}, axes={axes})\n"
                "print(time.process_time() - start)"
            )
            yield case, variable, *measure_process(code, PYTHONWARNINGS="ignore")
