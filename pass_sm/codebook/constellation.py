"""Constellations, and `ConstellationScheme`, the base class of SM, GSM and QSM.

Every constellation has mean energy 1. Point k carries the bits of k, most significant first.
"""

import functools
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._kernels.layout import Grid
from .._utils.validation import (
    Complexes,
    Integers,
    check_array,
    check_choice,
    check_distinct,
    check_power_of_two,
    check_unit_energy,
    flatten_vector,
    make_read_only,
)
from .base import Scheme

MAX_M = 2**20
MAX_SIDE = 4096  # the limit of n_wg and of n_p
ZERO_TOLERANCE = 1e-9  # a point or a component of smaller magnitude is treated as 0


def compute_log2(n: int) -> int:
    """Return ⌊log2 n⌋, exactly for any size of n."""
    return n.bit_length() - 1


def _compute_gray_positions(n: int) -> Integers:
    """Return the position of each label in a Gray code of length n."""
    positions = np.arange(n)
    return np.argsort(positions ^ (positions >> 1))


def _build_rectangular_qam(m: int) -> Complexes:
    """Return Gray QAM with odd integer coordinates."""
    n_im = 2 ** (compute_log2(m) // 2)
    levels_re, levels_im = (2.0 * _compute_gray_positions(n) - (n - 1) for n in (m // n_im, n_im))
    return np.add.outer(levels_re, 1j * levels_im).ravel()


def _normalize_energy(points: Complexes) -> Complexes:
    return points / np.sqrt(np.mean(abs(points) ** 2))


def qam(m: int) -> Complexes:
    """Build Gray QAM, shape (m,): in-phase bits first, levels ascending.

    An odd number of bits gives a rectangle whose in-phase side has the extra bit.
    ``m=2`` is BPSK, and ``m=1`` is the unmodulated carrier of SSK.

    Returns:
        The complex points, of mean energy 1. Point k carries the bits of k.

    >>> (qam(4) * 2**0.5).round()
    array([-1.-1.j, -1.+1.j,  1.-1.j,  1.+1.j])
    """
    m = check_power_of_two("m", m, MAX_M)
    return np.ones(1, complex) if m == 1 else _normalize_energy(_build_rectangular_qam(m))


def psk(m: int) -> Complexes:
    """Build Gray PSK, shape (m,), counter-clockwise from the angle π/m.

    The offset keeps every point off the axes, as QSM requires. ``m=2`` is BPSK.

    Returns:
        The complex points, of mean energy 1. Point k carries the bits of k.

    >>> np.angle(psk(4), deg=True).round()
    array([  45.,  135.,  -45., -135.])
    """
    m = check_power_of_two("m", m, MAX_M)
    return qam(m) if m <= 2 else np.exp(1j * np.pi * (2 * _compute_gray_positions(m) + 1) / m)


def cross_qam(m: int) -> Complexes:
    """Build cross QAM, shape (m,), for m = 32, 128, 512, ...

    The outer columns of the Gray rectangle move above and below it, which saves energy.
    No labelling of a cross is perfectly Gray. Quadrature levels descend, as in MATLAB.

    Returns:
        The complex points, of mean energy 1. Point k carries the bits of k.

    >>> (cross_qam(32)[:4] * 20**0.5).round()
    array([-3.+5.j, -1.+5.j, -3.-5.j, -1.-5.j])
    """
    m = check_power_of_two("m", m, MAX_M)
    if m < 32 or m.bit_length() % 2:
        raise ValueError(f"m must be 32, 128, 512, ... for cross QAM, got {m}; use 'qam'")
    points = _build_rectangular_qam(m).conj()
    # Relocate in the first quadrant, and then restore the signs.
    i = abs(points.real)
    q = abs(points.imag)
    row_count = q.max() + 1
    is_outer_row = q > row_count / 2
    new_i = np.where(is_outer_row, i - row_count, 2 * row_count - i)
    new_q = np.where(is_outer_row, 2 * row_count - q, row_count + q)
    relocated = np.sign(points.real) * new_i + 1j * np.sign(points.imag) * new_q
    is_outer_column = i > 1.5 * row_count
    return _normalize_energy(np.where(is_outer_column, relocated, points))


_BUILDERS = {"qam": qam, "psk": psk, "cross": cross_qam}


@functools.cache  # a design search creates thousands of schemes from a few constellations
def _get_named_constellation(name: str, m: int) -> Complexes:
    check_choice("constellation", name, list(_BUILDERS))
    return make_read_only(_BUILDERS[name](m))


def _check_points(constellation: object, m: int) -> Complexes:
    """Return a custom constellation as `m` distinct points of mean energy 1."""
    points = flatten_vector(check_array("constellation", constellation, complex, MAX_M))
    if points.shape != (m,):
        raise ValueError(
            f"constellation has {points.size} points in shape {points.shape}, but must be a flat "
            f"array of m={m} points, where m is a power of two"
        )
    check_distinct("constellation", points, "points")
    return check_unit_energy("constellation", points)


def find_nearest(vectors: np.ndarray, candidates: np.ndarray) -> Integers:
    """Return the index of the row of `candidates` (k, d) nearest to each of `vectors` (n, d)."""
    tree = KDTree(np.hstack([candidates.real, candidates.imag]))
    return tree.query(np.hstack([vectors.real, vectors.imag]))[1]


class ConstellationScheme(Scheme):
    """A scheme that sends one constellation point through a spatial pattern."""

    if TYPE_CHECKING:
        m: int
        constellation: str | ArrayLike

    _legend_fields: ClassVar[Sequence[str]] = ("n_wg", "n_p", "m")

    @property
    def legend_name(self) -> str:
        details = [str(getattr(self, name)) for name in self._legend_fields]
        if not isinstance(self.constellation, str):
            details.append("custom points")
        elif self.constellation != "qam":
            details.append(self.constellation)
        if getattr(self, "patterns", None) is not None:
            details.append("custom patterns")
        return f"{self.name} ({', '.join(details)})"

    @cached_property
    def points(self) -> Complexes:
        """The constellation, shape (m,). Entry k carries the bits of k."""
        if isinstance(self.constellation, str):
            return _get_named_constellation(self.constellation, self.m)
        return np.asarray(self.constellation)

    @cached_property
    def kernel_grid(self) -> Grid:
        return Grid.from_points(self.points)

    def _validate_constellation(self) -> None:
        """Validate and normalize the fields `m` and `constellation`."""
        self._set_fields(m=check_power_of_two("m", self.m, MAX_M))
        if not isinstance(self.constellation, str):
            self._set_fields(constellation=_check_points(self.constellation, self.m))
        if abs(self.points).min() < ZERO_TOLERANCE and self.eta > compute_log2(self.m):
            raise ValueError(
                "constellation has a point at 0, which gives duplicate codewords: "
                "the active pinch is undetectable, so all points must be non-zero"
            )
        if self.eta == 0:
            raise ValueError(f"{self!r} carries zero bits; increase m, n_wg or n_p")

    def _find_symbols(self, values: Complexes) -> Integers:
        """Return the index of the constellation point nearest to each of `values` (n,)."""
        return find_nearest(values[:, None], self.points[:, None])
