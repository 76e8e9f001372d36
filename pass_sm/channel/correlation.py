"""Correlation between antennas: its validation, its factorisation, and the array gain."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._utils.validation import (
    ROUNDING_TOLERANCE,
    Complexes,
    Floats,
    Integers,
    check_array,
    check_magnitude,
    check_real,
)
from ..codebook.base import Scheme, get_nonzero_entries

type Correlation = float | Complexes

MAX_MATRIX_SIDE = 1024  # factoring a matrix takes a time that grows as the cube of this
MAX_SIDE = 4096
_RELATIVE_ZERO = 1e-13


def check_correlation(name: str, value: Any) -> Correlation:
    """Return ρ, or a Hermitian positive semidefinite matrix, possibly rounded to four digits."""
    matrix = check_array(name, value, complex, MAX_MATRIX_SIDE**2)
    # `loadmat` gives a number as a 1 × 1 array, which is a correlation matrix only if it is 1.
    if matrix.size == 1 and (matrix.ndim < 2 or matrix.item() != 1):
        rho = matrix.item()
        if rho.imag:
            raise ValueError(
                f"{name} must be a real ρ or a matrix, got {rho}: ρ^|i−j| would not be "
                "Hermitian. For a complex ρ, pass scipy.linalg.toeplitz(ρ ** np.arange(n))"
            )
        return check_real(name, rho.real, -1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a number ρ or a square matrix, got shape {matrix.shape}")
    tolerance = ROUNDING_TOLERANCE * check_magnitude(name, matrix)
    asymmetry = abs(matrix - matrix.conj().T)
    if asymmetry.max() > tolerance:
        i, j = divmod(int(asymmetry.argmax()), len(matrix))
        raise ValueError(
            f"{name} must be Hermitian, but entry [{i}, {j}] = {matrix[i, j]:.4g} is not the "
            f"conjugate of entry [{j}, {i}] = {matrix[j, i]:.4g}"
        )
    hermitian = (matrix + matrix.conj().T) / 2 + 0
    lowest = np.linalg.eigvalsh(hermitian)[0]
    if lowest < -tolerance:
        raise ValueError(
            f"{name} must be positive semidefinite, but it has the eigenvalue {lowest:.4g}"
        )
    return hermitian


def build_matrix(correlation: Correlation, n: int) -> Complexes:
    if isinstance(correlation, np.ndarray):
        return correlation
    return scipy.linalg.toeplitz(correlation ** np.arange(n) + 0j)


def get_diagonal(correlation: Correlation, n: int) -> Floats:
    return correlation.diagonal().real if isinstance(correlation, np.ndarray) else np.ones(n)


def compute_eigenvectors(correlation: Complexes) -> tuple[Floats, Complexes]:
    """Return λ, descending, and U of R = U·diag(λ)·Uᴴ. Rounding residues of zero are set to 0."""
    values, vectors = np.linalg.eigh(correlation if correlation.imag.any() else correlation.real)
    values[values < _RELATIVE_ZERO * values[-1]] = 0
    return values[::-1].astype(float), np.array(vectors[:, ::-1], complex, order="C")


def compute_array_gain_db(scheme: Scheme, means: np.ndarray, scattered: np.ndarray) -> float:
    """Return E‖Hx‖² / N_r over the mean of |H[r, t]|². Pinches that add in phase raise it.

    That is n_t·tr(R·C) / tr(R), with R = E[hᴴ·h] for a row h of H, and C = E[x·xᴴ]. A row is
    any one of `means` (..., n_t), plus a part whose R is `scattered`, or has that diagonal.
    """
    covariance = _compute_codeword_covariance(scheme)
    rows = means.reshape(-1, scheme.n_t)
    scattering = scipy.sparse.diags_array(scattered) if scattered.ndim == 1 else scattered
    received_power = covariance.multiply(scattering.T).sum()
    path_power = scattering.diagonal().sum()
    for block in np.array_split(rows, 1 + rows.size // 2**20) if len(rows) else ():
        received_power += np.vdot(block, block @ covariance) / len(rows)
        path_power += np.vdot(block, block) / len(rows)
    gain = scheme.n_t * received_power.real / path_power.real if path_power else 1.0
    return round(10 * float(np.log10(max(gain, 1e-30))), 12) + 0.0


def _compute_codeword_covariance(scheme: Scheme) -> Any:
    """Return a sparse C of trace 1. Past 2**16 words or 2**22 entries, it is a fixed sample's."""
    active_count = get_nonzero_entries(scheme, np.zeros(1, np.int64))[0].size
    words = np.arange(min(2**scheme.eta, 2**16, 2**22 // active_count))
    if len(words) < 2**scheme.eta:
        words = np.random.default_rng(0).integers(2**scheme.eta, size=len(words))
    columns, values = map(np.ravel, get_nonzero_entries(scheme, words))
    row_starts = active_count * np.arange(len(words) + 1)
    x = scipy.sparse.csr_array((values, columns, row_starts), (len(words), scheme.n_t), copy=True)
    x.eliminate_zeros()
    return (x.T @ x.conj()) / np.vdot(values, values).real


def factor_correlation(correlation: Correlation, n: int) -> tuple[Complexes, Integers, Complexes]:
    """Return R, and the steps that turn W into W·L in place, where Lᴴ·L = R.

    Step k sets column sources[k, 0] to Σ_a weights[k, a]·(column sources[k, a]), up to the first
    source of -1. A column is made of the white ones before it, or of the finished ones before it,
    whichever takes fewer terms: the second takes two for ρ^|i−j|, and four for a grid of them.
    """
    if not isinstance(correlation, np.ndarray):
        weights = np.tile(np.array([np.sqrt(1 - correlation**2), correlation], complex), (n, 1))
        weights[0] = 1
        return build_matrix(correlation, n), np.arange(n)[:, None] - np.arange(2), weights
    values, vectors = compute_eigenvectors(correlation)
    root = (np.sqrt(values) * vectors).conj().T[values > 0]
    factor = np.zeros((n, n), complex)
    factor[: len(root)] = np.linalg.qr(root, mode="r")
    candidates = [_list_steps(factor, np.arange(n)[::-1])]
    if values[-1] > 1e-8 * values[0]:  # so that the inverse is accurate
        inverse = scipy.linalg.solve_triangular(factor, np.eye(n))
        recursion = -inverse / inverse.diagonal()
        np.fill_diagonal(recursion, factor.diagonal())
        candidates.append(_list_steps(recursion, np.arange(n)))
    return factor.conj().T @ factor, *min(candidates, key=lambda steps: (steps[0] >= 0).sum())


def _list_steps(terms: Complexes, order: Integers) -> tuple[Integers, Complexes]:
    """Return the columns of `terms` in `order`, each as its diagonal entry and its non-zeros."""
    # 0 on the diagonal, 1 for another non-zero entry, and 2 for a zero.
    priority = np.where(abs(terms) > _RELATIVE_ZERO * abs(terms).max(axis=0), 1, 2)
    np.fill_diagonal(priority, 0)
    sources = np.argsort(priority, axis=0, kind="stable")[: (priority < 2).sum(axis=0).max()]
    weights = np.take_along_axis(terms, sources, axis=0)
    sources[np.take_along_axis(priority, sources, axis=0) == 2] = -1
    return np.array(sources.T[order], np.int64, order="C"), np.array(weights.T[order], order="C")
