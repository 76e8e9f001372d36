"""Quadrature spatial modulation, in one dimension or two."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import layout
from .._utils.validation import Complexes, Integers, check_integer, check_power_of_two
from .base import Fields
from .constellation import MAX_SIDE, ZERO_TOLERANCE, ConstellationScheme, compute_log2


@dataclass(frozen=True, eq=False, repr=False)
class QSM(ConstellationScheme):
    """Quadrature SM: one pinch of waveguide 2ℓ radiates Re s, and one of 2ℓ + 1 radiates j·Im s.

    η = log2(N_wg / 2) + 2·log2 N_p + log2 M.

    Args:
        n_wg: Waveguides, a power of two. 2 is 1D-QSM, and more is 2D-QSM.
        n_p: Pinches on each waveguide, a power of two.
        m: Constellation size, a power of two from 4.
        constellation: As for `SM`, with no point on either axis.

    >>> QSM(n_wg=4, n_p=4, m=4).modulate([0, 0, 1, 1, 1, 1, 0]).nonzero()
    (array([1, 7]),)
    """

    n_wg: int
    n_p: int
    m: int
    _: KW_ONLY
    constellation: str | ArrayLike = "qam"

    is_quadrature = True

    def __post_init__(self) -> None:
        if check_integer("n_wg", self.n_wg) % 2:
            raise ValueError(
                f"n_wg must be 2, 4, 8, ... for QSM, which pairs waveguides, got {self.n_wg}"
            )
        if check_integer("m", self.m) < 4:
            raise ValueError(
                f"m must be at least 4 for QSM, got {self.m}: a zero component hides its "
                "pinch index"
            )
        self._set_fields(
            n_wg=check_power_of_two("n_wg", self.n_wg, MAX_SIDE),
            n_p=check_power_of_two("n_p", self.n_p, MAX_SIDE),
        )
        self._validate_constellation()
        points = self.points
        axis_points = points[np.minimum(abs(points.real), abs(points.imag)) < ZERO_TOLERANCE]
        if axis_points.size:
            raise ValueError(
                f"constellation must stay off the axes for QSM, got {axis_points[0]:.3g}: a zero "
                "component hides its pinch index and gives duplicate codewords; rotate it"
            )

    @property
    def name(self) -> str:
        return "1D-QSM" if self.n_wg == 2 else "2D-QSM"

    @property
    def bit_fields(self) -> dict[str, int]:
        pinch_bits = compute_log2(self.n_p)
        return {
            "pair": compute_log2(self.n_wg) - 1,
            "p_re": pinch_bits,
            "p_im": pinch_bits,
            "symbol": compute_log2(self.m),
        }

    def _compute_entries(self, fields: Fields) -> tuple[Integers, Complexes]:
        pair, p_re, p_im, symbol = fields
        columns = [2 * pair * self.n_p + p_re, (2 * pair + 1) * self.n_p + p_im]
        s = self.points[symbol]
        return np.stack(columns, axis=1), np.stack([s.real, 1j * s.imag], axis=1)

    def _find_fields(self, x: Complexes) -> Fields:
        waveguide, p_re = np.divmod(abs(x.real).argmax(axis=1), self.n_p)
        p_im = abs(x.imag).argmax(axis=1) % self.n_p
        return waveguide // 2, p_re, p_im, self._find_symbols(x.sum(axis=1))

    def _build_layout(self) -> layout.Layout:
        p_re, p_im = np.divmod(np.arange(self.n_p**2), self.n_p)
        pair_offsets = np.arange(0, self.n_t, 2 * self.n_p)[:, None]
        columns = np.stack([p_re, self.n_p + p_im], axis=1)
        return layout.build_layout(pair_offsets, columns, self.points, quadrature=True)
