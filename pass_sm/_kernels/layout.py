"""A scheme in the one form that every kernel reads: a `Layout`.

A layout describes one scheme by its structure. In `Streams` that is one of the parts, and a kernel
iterates over it once for each combination of the *other* parts' words. A single scheme has no
other parts, and so one combination.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from .._utils.validation import Complexes, Floats, Integers
from .compiler import helper, inline
from .simd import LANES, Lanes, abs2, broadcast, load, store

_LEVEL_DECIMALS = 12  # levels that are equal after this rounding are one level
_SPACING_TOLERANCE = 1e-13
_START, _SHIFT, _MASK = range(3)  # the columns of `Layout.entry_table`


class Grid(NamedTuple):
    """The in-phase and quadrature levels that a constellation's points lie on."""

    levels_re: Floats
    levels_im: Floats
    cells: Integers  # (M,): each point's flat index in the grid
    step: float  # the spacing if the points fill a uniform, centred grid, as slicing needs; or 0

    @staticmethod
    def from_points(points: Complexes) -> Grid:
        levels = []
        cells = np.zeros(len(points), np.int64)
        for part in (points.real, points.imag):
            rounded = part.round(_LEVEL_DECIMALS)
            _, first_indices, inverse = np.unique(rounded, return_index=True, return_inverse=True)
            levels.append(part[first_indices])
            cells = cells * len(first_indices) + inverse
        levels_re, levels_im = levels
        step = float(np.ptp(levels_re) / max(len(levels_re) - 1, 1))
        deviations = [axis - (np.arange(len(axis)) - (len(axis) - 1) / 2) * step for axis in levels]
        is_full = len(levels_re) * len(levels_im) == len(points)
        is_uniform = abs(np.concatenate(deviations)).max() <= _SPACING_TOLERANCE
        return Grid(levels_re, levels_im, cells, step if is_full and is_uniform else 0.0)


class Layout(NamedTuple):
    """Codeword k = (w·Q + q)·M + s sends points[s] from the columns offsets[w, :] + sets[q, :].

    With `quadrature`, a set's first column sends the real part and its second the imaginary.

    For `Streams`, each part's words are also listed, but never their combinations. Entry k of a
    word is item start + (word >> shift & mask) of `columns` and `values`, by entry_table[k].
    """

    offsets: Integers  # (W, A_wg): the first column of each active waveguide
    sets: Integers  # (Q, A_p)
    weights: Complexes  # (Q, A_p) for a user's codebook, otherwise empty
    powers: Floats  # |weights|²
    points: Complexes  # (M,), with the power split among the active columns
    bits: int  # log2 (W·Q·M)
    set_bits: int  # log2 Q
    symbol_bits: int  # log2 M
    quadrature: bool
    span: int  # the number of columns that a set can reach from an offset
    active: int  # the number of entries of a codeword: A_wg·A_p, summed over any parts
    waveguides: Integers  # (A_wg·A_p,): the active waveguide of each entry, to avoid a division
    levels_re: Floats  # these three as in `Grid`
    levels_im: Floats
    step: float
    labels: Integers  # (M,): the symbol for each cell index that a search returns
    shift: int = 0  # the lowest bit of k in a word of `Streams`
    combination_count: int = 1  # of the other parts' words
    other_entries: Integers = np.empty(0, np.int64)  # of those parts, from the highest bits down
    entry_table: Integers = np.empty((0, 3), np.int64)  # (active, 3): start, shift and mask
    columns: Integers = np.empty(0, np.int64)
    values: Complexes = np.empty(0, complex)


def build_layout(
    offsets: np.ndarray,
    sets: np.ndarray,
    points: Complexes,
    weights: Complexes | None = None,
    quadrature: bool = False,
) -> Layout:
    """Build the layout of a single scheme. The arguments are fields of `Layout`."""
    grid = Grid.from_points(points)
    weights = np.empty((0, 0), complex) if weights is None else np.array(weights, order="C")
    return Layout(
        offsets=np.array(offsets, np.int64, order="C"),
        sets=np.array(sets, np.int64, order="C"),
        weights=weights,
        powers=weights.real**2 + weights.imag**2,
        points=np.array(points),
        bits=(len(offsets) * len(sets) * len(points)).bit_length() - 1,
        set_bits=len(sets).bit_length() - 1,
        symbol_bits=len(points).bit_length() - 1,
        quadrature=quadrature,
        span=int(sets.max()) + 1,
        active=offsets.shape[1] * sets.shape[1],
        waveguides=np.arange(offsets.shape[1], dtype=np.int64).repeat(sets.shape[1]),
        levels_re=grid.levels_re,
        levels_im=grid.levels_im,
        step=grid.step,
        labels=np.argsort(grid.cells) if grid.step else np.arange(len(points)),
    )


def join_layouts(parts: Sequence[tuple[Layout, int, float]], searched: int) -> Layout:
    """Concatenate `parts`, each a layout with its number of columns and its amplitude.

    The part with the index `searched` keeps its structure.
    """
    layouts = []
    first_column = 0
    for part, n_t, amplitude in parts:
        names = "points", "levels_re", "levels_im", "step"
        scaled_fields = {name: getattr(part, name) * amplitude for name in names}
        layouts.append(part._replace(offsets=part.offsets + first_column, **scaled_fields))
        first_column += n_t
    columns, values = zip(*map(_list_entries, layouts), strict=True)
    bits = np.array([part.bits for part in layouts], np.int64)
    shifts = bits.sum() - bits.cumsum()
    entry_parts = np.arange(len(layouts)).repeat([part.active for part in layouts])
    word_counts = 2 ** bits[entry_parts]
    starts = word_counts.cumsum() - word_counts
    return layouts[searched]._replace(
        active=len(entry_parts),
        shift=int(shifts[searched]),
        combination_count=2 ** int(bits.sum() - bits[searched]),
        other_entries=np.flatnonzero(entry_parts != searched),
        entry_table=np.column_stack([starts, shifts[entry_parts], word_counts - 1]),
        columns=np.concatenate(columns, axis=None),
        values=np.concatenate(values, axis=None),
    )


def _compute_set_values(layout: Layout) -> Complexes:
    """Return the values that a set's columns send: (A_p, Q, M), or (A_p, 1, M) for all sets."""
    if layout.quadrature:
        return np.stack([layout.points.real, 1j * layout.points.imag])[:, None]
    weights = layout.weights if layout.weights.size else np.ones(layout.sets[:1].shape)
    return layout.points * weights.T[..., None]


def _list_entries(layout: Layout) -> Sequence[np.ndarray]:
    """Return the columns and the values of every word, each (A_wg, A_p, W, Q, M)."""
    columns = layout.offsets.T[:, None, :, None, None] + layout.sets.T[:, None, :, None]
    return np.broadcast_arrays(columns, _compute_set_values(layout)[:, None])


def compute_noiseless_signals(layout: Layout, h: Complexes) -> Complexes:
    """Compute Hx for every codeword, (2**eta, n_r), without building the codebook."""
    signals = np.zeros((1, len(h)), complex)
    if len(layout.other_entries):
        for _, rows in itertools.groupby(layout.entry_table, key=lambda row: row[_SHIFT]):
            items = (slice(start, start + mask + 1) for start, _, mask in rows)
            part_signals = sum(h.T[layout.columns[k]] * layout.values[k, None] for k in items)
            signals = (signals[:, None] + part_signals).reshape(-1, len(h))
        return signals
    summed = h.T[layout.offsets[..., None] + np.arange(layout.span)].sum(axis=1)
    for columns, values in zip(layout.sets.T, _compute_set_values(layout), strict=True):
        signals = signals + summed[:, columns, None] * values[..., None]
    return np.ascontiguousarray(signals.reshape(-1, len(h)))


@inline
def get_first_word(layout: Layout, w: int, q: int) -> int:
    """Return the index of the codeword with waveguide set `w`, pinch set `q` and symbol 0."""
    return (w * len(layout.sets) + q) * len(layout.points)


@inline
def get_listed_entry(layout: Layout, word: int, k: int) -> tuple[int, complex]:
    """Return the column and the value of entry `k` of a word of `Streams`."""
    row = layout.entry_table[k]
    item = row[_START] + (word >> row[_SHIFT] & row[_MASK])
    return layout.columns[item], layout.values[item]


@inline
def get_entry(layout: Layout, word: int, k: int, has_other_parts: bool) -> tuple[int, complex]:
    """Return the column and the value of entry `k` < `active`. A word's columns are distinct."""
    if has_other_parts:
        return get_listed_entry(layout, word, k)
    waveguide = layout.waveguides[k]
    pinch = k - waveguide * layout.sets.shape[1]
    pattern = word >> layout.symbol_bits
    w = pattern >> layout.set_bits
    q = pattern & (len(layout.sets) - 1)
    value = layout.points[word & (len(layout.points) - 1)]
    if layout.quadrature:
        value = 1j * value.imag if pinch else value.real + 0j
    elif layout.weights.size:
        value *= layout.weights[q, pinch]
    return layout.offsets[w, waveguide] + layout.sets[q, pinch], value


@inline
def _insert_zero_field(layout: Layout, combination: int) -> int:
    """Insert zeros into `combination` at the bits of the searched part."""
    low_mask = (1 << layout.shift) - 1
    return (combination & ~low_mask) << layout.bits | combination & low_mask


@inline
def decode_combination(layout: Layout, combination: int) -> tuple[int, int]:
    """Return the first word that has this `combination` of the other parts' words.

    Also return how many leading `other_entries` are the same as in `combination` - 1.
    """
    changed_bits = _insert_zero_field(layout, combination ^ (combination - 1))
    count = len(layout.other_entries)
    while count and changed_bits >> layout.entry_table[layout.other_entries[count - 1], _SHIFT]:
        count -= 1
    return _insert_zero_field(layout, combination), count


@inline
def subtract_interference(
    layout: Layout, combination: int, h: Floats, residuals: Floats
) -> tuple[int, Lanes]:
    """Subtract the other parts' signal from residuals[0], writing one residual for each entry.

    Call it for combination = 0, 1, ... Return the combination's first word, and the squared norm
    of the last residual. With no other parts that norm is the same for all words, and 0 is used.
    """
    word, unchanged_count = decode_combination(layout, combination)
    last = len(layout.other_entries)
    for i in range(unchanged_count, last):
        t, value = get_listed_entry(layout, word, layout.other_entries[i])
        for r in range(h.shape[1]):
            store(load(residuals, i, r) - load(h, t, r) * value, residuals, i + 1, r)
    squared_norm = broadcast(0.0)
    if last:
        for r in range(h.shape[1]):
            squared_norm += abs2(load(residuals, last, r))
    return word, squared_norm


@helper
def add_codewords(layout: Layout, words: Floats, sign: float, x: Floats) -> None:
    """Add `sign` times the codeword of each lane of `words` to `x` (n_t, 2)."""
    for lane in range(LANES):
        for k in range(layout.active):
            t, value = get_entry(layout, int(words[lane]), k, len(layout.other_entries) > 0)
            x[t, 0, lane] += sign * value.real
            x[t, 1, lane] += sign * value.imag


@helper
def set_codewords(layout: Layout, words: Floats, x: Floats) -> None:
    """Set `x` (n_t, 2) to the codeword of each lane of `words`."""
    for t in range(len(x)):
        store(0j, x, t)
    add_codewords(layout, words, 1.0, x)


@numba.njit(inline="always")  # only inlined code may return a view without reference counts
def sum_waveguides(layout: Layout, w: int, columns: Floats, scratch: Floats) -> Floats:
    """Sum `columns` over the waveguides of set `w`, once for all the pinch sets."""
    offsets = layout.offsets[w]
    if len(offsets) == 1:
        return columns[offsets[0] :]
    for p in range(layout.span):
        for r in range(columns.shape[1]):
            total = load(columns, offsets[0] + p, r)
            for k in range(1, len(offsets)):
                total += load(columns, offsets[k] + p, r)
            store(total, scratch, p, r)
    return scratch


@inline
def sum_pinches(columns: Floats, pinches: Integers, weights: np.ndarray, q: int, r: int) -> Lanes:
    """Sum row `r` of `columns` over `pinches`, weighted by weights[q] unless that is empty."""
    total = load(columns, pinches[0], r)
    if weights.size:
        total *= weights[q, 0]
        for k in range(1, len(pinches)):
            total += load(columns, pinches[k], r) * weights[q, k]
    else:
        for k in range(1, len(pinches)):
            total += load(columns, pinches[k], r)
    return total


@inline
def multiply_row(matrix: Floats, r: int, x: Floats) -> Lanes:
    """Compute (matrix·x)[r]. Matrices are stored by column: (n_t, n_r, ...)."""
    total = load(matrix, 0, r) * load(x, 0)
    for t in range(1, len(matrix)):
        total += load(matrix, t, r) * load(x, t)
    return total
