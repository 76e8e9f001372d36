"""Spatial modulation and its generalised form, in one dimension or two.

The index bits are the lexicographic ranks of the active combinations. Ranks are computed without
enumerating the combinations, so modulation works for any η.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import layout
from .._utils.validation import (
    MAX_ENTRIES,
    Complexes,
    Integers,
    check_array,
    check_distinct,
    check_integer,
    check_power_of_two,
    check_size,
    format_value,
    is_power_of_two,
)
from .base import Fields
from .constellation import MAX_SIDE, ConstellationScheme, compute_log2, find_nearest


def count_index_bits(n: int, active: int) -> int:
    """Return ⌊log2 C(n, active)⌋, the number of bits that choosing `active` of `n` carries.

    >>> count_index_bits(4, 2)
    2
    """
    return compute_log2(math.comb(n, active))


def unrank_combination(n: int, active: int, index: int) -> list[int]:
    """Return the combination of `active` out of `n` at `index` in lexicographic order.

    >>> [unrank_combination(4, 2, index) for index in range(4)]
    [[0, 1], [0, 2], [0, 3], [1, 2]]
    """
    combination = []
    element = 0
    while active:
        # The number of combinations whose next member is `element`.
        count = math.comb(n - element - 1, active - 1)
        if index < count:
            combination.append(element)
            active -= 1
        else:
            index -= count
        element += 1
    return combination


def rank_combination(n: int, combination: Iterable[int]) -> int:
    """Return the lexicographic index of `combination`, the inverse of `unrank_combination`.

    >>> rank_combination(4, [1, 2])
    3
    """
    descending = sorted(combination, reverse=True)
    successor_count = sum(
        math.comb(n - 1 - element, size) for size, element in enumerate(descending, 1)
    )
    return math.comb(n, len(descending)) - 1 - successor_count


def _map_unique(function: Callable[[Any], Any], values: np.ndarray, dtype: type) -> np.ndarray:
    """Apply `function` to every row of `values`, with one call for each distinct row."""
    rows, inverse = np.unique(values, axis=0 if values.ndim > 1 else None, return_inverse=True)
    return np.array([function(row) for row in rows.tolist()], dtype)[inverse]


def _find_largest(magnitudes: np.ndarray, count: int) -> Integers:
    """Return the indices of the `count` largest entries of each row, in ascending order."""
    return np.sort(np.argsort(-magnitudes)[:, :count])


class _CombinatorialScheme(ConstellationScheme):
    """A scheme that sends one symbol from a combination of pinches and of waveguides."""

    if TYPE_CHECKING:
        a_wg: int
        a_p: int
        patterns: Any

    @property
    def n_a(self) -> int:
        """The number of active pinches, N_a = A_wg·A_p."""
        return self.a_wg * self.a_p

    @property
    def name(self) -> str:
        family = "SSK" if self.m == 1 else "SM"
        if self.n_a > 1:
            family = f"G{family}"
        return family if self.n_wg == 1 else f"2D-{family}"

    @property
    def bit_fields(self) -> dict[str, int]:
        if self.patterns is not None:
            return {"pattern": compute_log2(len(self.patterns)), "symbol": compute_log2(self.m)}
        return {
            "waveguide": count_index_bits(self.n_wg, self.a_wg),
            "pinch": count_index_bits(self.n_p, self.a_p),
            "symbol": compute_log2(self.m),
        }

    def _compute_entries(self, fields: Fields) -> tuple[Integers, Complexes]:
        symbols = fields[-1].astype(int)  # fields hold Python integers if η > 62
        values = self.points[symbols, None] / np.sqrt(self.n_a)
        if self.patterns is not None:
            return self.patterns[fields[0]], values
        waveguides = _map_unique(partial(unrank_combination, self.n_wg, self.a_wg), fields[0], int)
        pinches = _map_unique(partial(unrank_combination, self.n_p, self.a_p), fields[1], int)
        columns = waveguides[:, :, None] * self.n_p + pinches[:, None]
        return columns.reshape(-1, self.n_a), values

    def _find_fields(self, x: Complexes) -> Fields:
        symbols = self._find_symbols(x.sum(axis=1) / np.sqrt(self.n_a))
        if self.patterns is not None:
            return find_nearest(_find_largest(abs(x), self.n_a), self.patterns), symbols
        magnitudes = abs(x).reshape(-1, self.n_wg, self.n_p)
        waveguides = _find_largest(magnitudes.sum(axis=2), self.a_wg)
        pinches = _find_largest(magnitudes.sum(axis=1), self.a_p)
        return (
            _map_unique(partial(rank_combination, self.n_wg), waveguides, object),
            _map_unique(partial(rank_combination, self.n_p), pinches, object),
            symbols,
        )

    def _list_combinations(self, n: int, active: int) -> Integers:
        """Return the first 2**count_index_bits(n, active) combinations, one in each row."""
        count = 2 ** count_index_bits(n, active)
        check_size(f"scheme {self!r}", count * active, "activate fewer pinches")
        combinations = itertools.combinations(range(n), active)
        return np.fromiter(combinations, np.dtype((int, (active,))), count)

    def _build_layout(self) -> layout.Layout:
        points = self.points / np.sqrt(self.n_a)
        if self.patterns is not None:
            return layout.build_layout(np.zeros((1, 1)), self.patterns, points)
        offsets = self._list_combinations(self.n_wg, self.a_wg) * self.n_p
        return layout.build_layout(offsets, self._list_combinations(self.n_p, self.a_p), points)


@dataclass(frozen=True, eq=False, repr=False)
class SM(_CombinatorialScheme):
    """Spatial modulation: one pinch radiates the symbol. η = log2(N_wg·N_p·M).

    Args:
        n_wg: Waveguides, a power of two. 1 is the 1D baseline, and more is 2D-SM.
        n_p: Pinches on each waveguide, a power of two.
        m: Constellation size, a power of two. 1 is space shift keying (SSK).
        constellation: ``"qam"``, ``"psk"``, ``"cross"``, or `m` points of mean energy 1.

    >>> SM(n_wg=4, n_p=8, m=16).bit_fields
    {'waveguide': 2, 'pinch': 3, 'symbol': 4}
    """

    n_wg: int
    n_p: int
    m: int
    _: KW_ONLY
    constellation: str | ArrayLike = "qam"

    a_wg = 1
    a_p = 1
    patterns = None

    def __post_init__(self) -> None:
        hint = "; GSM with a_wg=1, a_p=1 takes any number"
        self._set_fields(
            n_wg=check_power_of_two("n_wg", self.n_wg, MAX_SIDE, hint),
            n_p=check_power_of_two("n_p", self.n_p, MAX_SIDE, hint),
        )
        self._validate_constellation()


@dataclass(frozen=True, eq=False, repr=False)
class GSM(_CombinatorialScheme):
    """Generalised SM: the same `a_p` pinches on each of `a_wg` waveguides radiate s / √N_a.

    Combinations are taken in lexicographic order up to a power of two, so
    η = ⌊log2 C(N_wg, A_wg)⌋ + ⌊log2 C(N_p, A_p)⌋ + log2 M.

    Args:
        n_wg: Waveguides, any number. 1 is the 1D baseline, and more is 2D-GSM.
        n_p: Pinches on each waveguide, any number.
        a_wg: Active waveguides.
        a_p: Active pinches on each of them.
        m: Constellation size, a power of two.
        constellation: As for `SM`.
        patterns: Custom patterns that replace the lexicographic ones: a power of two of
            them, each a list of ``a_wg * a_p`` columns w·n_p + p. Pattern k carries the bits of k.

    >>> GSM(n_wg=4, n_p=8, a_wg=2, a_p=3, m=4).eta
    9
    >>> GSM(1, 4, 1, 2, 1, patterns=[(0, 1), (2, 3)]).codebook.real.round(2)
    array([[0.71, 0.71, 0.  , 0.  ],
           [0.  , 0.  , 0.71, 0.71]])
    """

    n_wg: int
    n_p: int
    a_wg: int
    a_p: int
    m: int
    _: KW_ONLY
    constellation: str | ArrayLike = "qam"
    patterns: Any = None

    _legend_fields = ("n_wg", "n_p", "a_wg", "a_p", "m")

    def __post_init__(self) -> None:
        for total_name, active_name in (("n_wg", "a_wg"), ("n_p", "a_p")):
            total = check_integer(total_name, getattr(self, total_name), 1, MAX_SIDE)
            active = check_integer(active_name, getattr(self, active_name))
            if active > total:
                raise ValueError(
                    f"{active_name} must be at most {total_name} = {total}, got {active}"
                )
            self._set_fields(**{total_name: total, active_name: active})
        if self.patterns is not None:
            self._set_fields(patterns=self._check_patterns())
        self._validate_constellation()

    def _check_patterns(self) -> Integers:
        """Validate `patterns`, and return them as integers with each row sorted."""
        columns = check_array("patterns", self.patterns, float, MAX_ENTRIES)
        if columns.shape[1:] != (self.n_a,) or not is_power_of_two(len(columns)):
            raise ValueError(
                f"patterns must be a power of two of lists, each of a_wg * a_p = {self.n_a} "
                f"columns, got shape {columns.shape}"
            )
        columns = np.sort(columns)
        is_in_range = np.isin(columns, np.arange(self.n_t)).all(axis=1)
        is_valid = is_in_range & np.diff(columns).all(axis=1)
        if not is_valid.all():
            index = is_valid.argmin()
            hint = "; subtract 1 if they count from 1" if columns.max() == self.n_t else ""
            raise ValueError(
                f"patterns[{index}] must list distinct integer columns from 0 to {self.n_t - 1}, "
                f"got {format_value(columns[index].tolist())}{hint}"
            )
        check_distinct("patterns", columns, "patterns")
        return columns.astype(np.int64)
