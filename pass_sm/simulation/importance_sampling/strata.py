"""All 4**η pairs of words, sorted into strata by distance without being listed.

With δ = x_i - x_j, and a fraction ρ of the pinches active in both words,

    ‖δ‖² = ρ·|s_i - s_j|² + (1 - ρ)·(|s_i|² + |s_j|²),

which splits into an in-phase and a quadrature part. In QSM each part has its own ρ of 0 or 1. So
only the pairs of each bit field's values are listed, in groups of similar distance or overlap. A
*block* takes one group from each field, and its size and least distance follow from theirs. The
blocks partition the pairs, so one close pair among millions has a stratum of its own.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..._kernels.particles import PairTables, draw_pairs
from ..._utils.validation import Complexes, Floats, Integers
from ...codebook import Scheme, Streams
from ...codebook.base import ErrorMetric
from ...codebook.constellation import ConstellationScheme, compute_log2

_MAX_LISTED_PAIRS = 2**20  # of one field. With more, all but the closest form one group
_MAX_LISTED_SETS = 2**11
_MAX_BLOCKS = 2**16  # streams with more are joined into fields of up to _MAX_JOINED_BITS
_MAX_JOINED_BITS = 8
_MAX_PINCH_COUNT = 5
_LEAF_SIZE = 256
_MARGIN = 1e-4  # relative, and far above the rounding of single precision


class Strata(NamedTuple):
    distance: Floats  # the least ‖δ‖² in each, ascending
    pinch_count: Integers  # roughly the non-zero entries of δ. Where it is 1, that is exact
    mass: Floats  # Σ w_ij, if every pair had the most errors of its block
    block_probabilities: list[Floats]  # in each stratum. The blocks are in the order of the strata
    max_errors: Integers  # of each block
    tables: PairTables

    def draw_pairs(self, counts: Integers, rng: np.random.Generator) -> tuple[Integers, ...]:
        """Draw words i and j in proportion to their mass. Also return their `max_errors`."""
        draws = map(rng.multinomial, counts, self.block_probabilities, strict=True)
        block_counts = np.concatenate(list(draws))
        blocks = np.arange(len(block_counts)).repeat(block_counts)
        words = np.empty((2, len(blocks)), np.int64)
        draw_pairs(self.tables, blocks, rng.random(len(blocks)), words)
        return *words, self.max_errors[blocks]


class _Blocks(NamedTuple):
    groups: Integers  # (blocks, fields)
    distance: Floats
    pinch_count: Integers
    max_errors: Integers

    def combine(self, other: _Blocks) -> _Blocks:
        """Return the Cartesian product with the blocks of other fields."""
        a, b = np.divmod(np.arange(len(self.groups) * len(other.groups)), len(other.groups))
        sums = (left[a] + right[b] for left, right in zip(self[1:], other[1:], strict=True))
        return _Blocks._make([np.hstack([self.groups[a], other.groups[b]]), *sums])

    def select(self, mask: np.ndarray) -> _Blocks:
        return _Blocks(*(column[mask] for column in self))


class _Groups(NamedTuple):
    """The pairs a·n + b of one field's values, sorted by group."""

    pairs: Integers
    starts: Integers  # of each group
    distance: Floats  # the least in each
    pinch_count: np.ndarray
    unlisted_distance: float  # a lower bound for the pairs that are not listed


def _compute_keys(distance: Floats, pinch_count: Integers, bins_per_octave: int) -> np.ndarray:
    """Return a sort key that differs for each bin of distance and for each count of pinches."""
    octaves = np.log2(np.clip(distance, 2.0**-60, 2.0**40)) + 60.01  # 0.01 keeps ties together
    counts = np.minimum(pinch_count, _MAX_PINCH_COUNT).astype(np.int16)
    return (octaves * bins_per_octave).astype(np.int16) * (_MAX_PINCH_COUNT + 1) + counts


def _sort_into_runs(keys: Integers) -> tuple[Integers, Integers]:
    """Return the order that sorts `keys`, and the index at which each distinct key then starts."""
    order = np.argsort(keys, kind="stable")
    return order, np.flatnonzero(np.diff(keys[order], prepend=-1))


def _group_pairs(
    pairs: Integers, keys: np.ndarray, distance: Floats, pinch_count: np.ndarray, radius: float
) -> _Groups:
    order, starts = _sort_into_runs(keys)
    min_distance = np.minimum.reduceat(distance[order], starts)
    return _Groups(pairs[order], starts, min_distance, pinch_count[order[starts]], radius)


def _find_close_pairs(p: Floats, q: Floats, radius: float) -> tuple[Integers, Floats]:
    """Return the ascending pairs a·n + b with ‖p[a] - q[b]‖² ≤ `radius`, and those distances.

    The distance must be symmetric in a and b. A k-d tree only sorts the points into leaves: its
    own search is far slower than a matrix product in the many dimensions of a codebook.
    """
    n = len(p)
    leaves = KDTree(p, _LEAF_SIZE).indices.reshape(-1, min(_LEAF_SIZE, n))
    q_leaves = q[leaves]
    low = q_leaves.min(axis=1)
    high = q_leaves.max(axis=1)
    results = []
    for k, leaf in enumerate(p[leaves]):
        gaps = np.maximum(low[k:] - leaf.max(axis=0), leaf.min(axis=0) - high[k:]).clip(0)
        near_leaves = k + np.flatnonzero((gaps**2).sum(axis=1) <= radius)
        centre = leaf.mean(axis=0)
        # x·y is `radius` less the distance, in single precision. It only selects candidates.
        x = (leaf - centre).astype(np.float32)
        x = np.c_[2 * x, radius - (1 - _MARGIN) * (x * x).sum(axis=1), np.ones(len(x))].astype(
            x.dtype
        )
        for batch in np.split(near_leaves, range(8, len(near_leaves), 8)):
            y = (q_leaves[batch].reshape(-1, p.shape[1]) - centre).astype(np.float32)
            y = np.c_[y, np.ones(len(y), y.dtype), (_MARGIN - 1) * np.einsum("nd,nd->n", y, y)]
            rows, columns = np.divmod(np.flatnonzero(x @ y.T >= -_MARGIN * radius), max(len(y), 1))
            a = leaves[k, rows]
            b = leaves[batch].ravel()[columns]
            distance = ((p[a] - q[b]) ** 2).sum(axis=1)
            is_close = distance <= radius
            is_mirrored = is_close & (batch[columns // len(x)] != k)
            for pairs, mask in (a * n + b, is_close), (b * n + a, is_mirrored):
                results.append((pairs[mask], distance[mask]))
    pairs, distance = map(np.concatenate, zip(*results, strict=True))
    order = np.argsort(pairs)
    return pairs[order], distance[order]


def _group_by_distance(a: Complexes, b: Complexes) -> _Groups:
    """Group a field whose values put the rows of `a` into x_i, and those of `b` into x_j."""
    n = len(a)
    p, q = (np.hstack([rows.real, rows.imag]) for rows in (a, b))
    if n * n <= _MAX_LISTED_PAIRS:
        radius = 0.0
        pairs = np.arange(n * n)
        distance = cdist(p, q, "sqeuclidean").ravel()
        differing = cdist(a.real + np.pi * a.imag, b.real + np.pi * b.imag, "hamming")
        pinch_count = np.rint(differing.ravel() * a.shape[1]).astype(int)
    else:  # a sample chooses the radius, and an exact search finds all the pairs within it
        rows, columns = np.random.default_rng(0).integers(n, size=(2, min(n // 2, 2048)))
        sample = cdist(p[rows], q[columns], "sqeuclidean")
        fraction = _MAX_LISTED_PAIRS * np.clip(n / 2**14, 1, 4) / n**2
        radius = 0.99 * np.quantile(sample[sample > 0], fraction)  # just below any ties
        pairs, distance = _find_close_pairs(p, q, radius)
        pinch_count = 2 * (distance > 0)
    keys = _compute_keys(distance, pinch_count, 4)
    return _group_pairs(pairs, keys, distance, pinch_count, radius)


def _group_symbols(*parts: tuple[np.ndarray, float]) -> _Groups:
    """Group symbols whose parts s go to a fraction ρ of common pinches, and to separate ones."""
    a = [column for s, rho in parts for column in (s * rho**0.5, s * (1 - rho) ** 0.5, 0 * s)]
    b = [column for s, rho in parts for column in (s * rho**0.5, 0 * s, s * (1 - rho) ** 0.5)]
    return _group_by_distance(np.transpose(a), np.transpose(b))


@functools.lru_cache(maxsize=12)  # one takes up to seconds, and serves arrays of every size
def _group_large_constellation(points: bytes, rho_re: float, rho_im: float) -> _Groups:
    s = np.frombuffer(points, complex)
    return _group_symbols((s.real, rho_re), (s.imag, rho_im))


class _BlockBuilder:
    """Collects the groups of a scheme. `shift` is the position of a field's last bit."""

    def __init__(self, errors: ErrorMetric) -> None:
        self.errors = errors
        self.pair_lists: list[Integers] = []
        self.groups: list[tuple[int, ...]] = []

    def add_scheme(self, scheme: Scheme, shift: int) -> _Blocks:
        if isinstance(scheme, ConstellationScheme):
            return self.add_constellation_scheme(scheme, shift)
        if isinstance(scheme, Streams):
            return self.add_streams(scheme, shift)
        groups = _group_by_distance(scheme.codebook, scheme.codebook)
        return self.add_field(shift, scheme.eta, groups)

    def add_constellation_scheme(self, scheme: ConstellationScheme, shift: int) -> _Blocks:
        layout = scheme.kernel_layout
        is_qsm = scheme.is_quadrature
        pinch_sets = [np.arange(scheme.n_p)[:, None]] * 2 if is_qsm else [layout.sets]
        index_fields = []
        field_shift = shift + scheme.eta
        for sets in (layout.offsets, *pinch_sets):
            field_shift -= compute_log2(len(sets))
            index_fields.append(self.add_sets(sets, field_shift))
        add_symbols = functools.cache(functools.partial(self.add_symbols, scheme, shift))
        results = []
        for combination in itertools.product(*index_fields):
            index_blocks, overlaps = zip(*combination, strict=True)
            rho = overlaps[0] * overlaps[1]
            blocks = add_symbols(rho, overlaps[0] * overlaps[-1])
            if not is_qsm:
                active_count = round(layout.active * (2 - rho))
                blocks = blocks._replace(pinch_count=active_count * (blocks.pinch_count > 0))
                if layout.sets.size > len(layout.sets) > _MAX_LISTED_SETS:  # ρ is an upper bound
                    disjoint = np.minimum(blocks.distance, 2 * abs(scheme.points).min() ** 2)
                    distance = np.maximum(disjoint, blocks.distance / (1 + rho))
                    blocks = blocks._replace(distance=distance)
            results.append(functools.reduce(_Blocks.combine, [*index_blocks, blocks]))
        return _Blocks(*map(np.concatenate, zip(*results, strict=True)))

    def add_streams(self, scheme: Streams, shift: int) -> _Blocks:
        parts = scheme.parts
        edges = (scheme.eta - np.cumsum([0, *(part.eta for part in parts)])).tolist()
        fields = [self.add_scheme(part, shift + edges[k]) for k, part in enumerate(parts, 1)]
        if math.prod(len(blocks.groups) for blocks in fields) > _MAX_BLOCKS:
            separate_fields = fields
            fields = []
            k = 0
            while k < len(parts):  # list the words of adjacent small parts as one field
                end = min(edge for edge in edges[k:] if edges[k] - edge <= _MAX_JOINED_BITS)
                bits = edges[k] - end
                if bits:
                    x = scheme.modulate(scheme.bits(np.arange(2**bits) << end))
                    x *= math.sqrt(len(parts))
                    fields.append(self.add_field(shift + end, bits, _group_by_distance(x, x)))
                    k = edges.index(end)
                else:
                    fields.append(separate_fields[k])
                    k += 1
        blocks = functools.reduce(_Blocks.combine, fields)
        return blocks._replace(distance=blocks.distance / len(parts))

    def add_sets(self, sets: Integers, shift: int) -> list[tuple[_Blocks, float]]:
        """Return the blocks of an index field, by the fraction of two sets that is common."""
        n, set_size = sets.shape
        if n > (_MAX_LISTED_SETS if set_size > 1 else 64):
            pairs = np.arange(n) * (n + 1)
            swap_counts = np.zeros(n)
        else:
            is_active = np.zeros((n, sets.max() + 1), np.float32)
            np.put_along_axis(is_active, sets, 1, axis=1)
            pairs = np.arange(n * n)
            swap_counts = set_size - (is_active @ is_active.T).ravel().astype(float)
        errors = self.errors.count_errors(pairs // n << shift, pairs % n << shift)
        keys = (32 * swap_counts + errors).astype(np.int32)
        groups = _group_pairs(pairs, keys, swap_counts, swap_counts, 1)
        blocks = self.add_field(shift, compute_log2(n), groups)
        swaps = blocks.distance  # the symbol's field accounts for the distance and the pinches
        blocks = blocks._replace(distance=0 * swaps, pinch_count=0 * blocks.max_errors)
        return [(blocks.select(swaps == k), 1 - k / set_size) for k in np.unique(swaps)]

    def add_symbols(
        self, scheme: ConstellationScheme, shift: int, rho_re: float, rho_im: float
    ) -> _Blocks:
        s = scheme.points
        bits = compute_log2(scheme.m)
        if isinstance(scheme.constellation, str) and scheme.constellation == "qam":
            q_bits = bits // 2
            in_phase = _group_symbols((s.real[:: 2**q_bits], rho_re))
            quadrature = _group_symbols((s.imag[: 2**q_bits], rho_im))
            blocks = self.add_field(shift + q_bits, bits - q_bits, in_phase)
            return blocks.combine(self.add_field(shift, q_bits, quadrature))
        if bits > 8:
            groups = _group_large_constellation(s.tobytes(), rho_re, rho_im)
        else:
            groups = _group_symbols((s.real, rho_re), (s.imag, rho_im))
        return self.add_field(shift, bits, groups)

    def add_field(self, shift: int, bits: int, groups: _Groups) -> _Blocks:
        n = 2**bits
        pairs = groups.pairs
        errors = self.errors.count_errors(pairs >> bits << shift, (pairs & n - 1) << shift)
        columns = [groups.distance, groups.pinch_count, np.maximum.reduceat(errors, groups.starts)]
        lists = [(members, len(members), False) for members in np.split(pairs, groups.starts)[1:]]
        if len(pairs) < n * n:  # the last group is the complement of the listed pairs
            lists.append((np.sort(pairs) - np.arange(len(pairs)), n * n - len(pairs), True))
            max_errors = (self.errors.mask >> shift & n - 1).bit_count()
            last_row = groups.unlisted_distance, 2, max_errors
            columns = list(map(np.append, columns, last_row, strict=True))
        indices = len(self.groups) + np.arange(len(lists))
        for pair_list, size, is_complement in lists:
            start = self.groups[-1][1] if self.groups else 0
            self.pair_lists.append(pair_list)
            self.groups.append((start, start + len(pair_list), size, is_complement, shift, bits))
        return _Blocks(indices[:, None], *columns)


@functools.lru_cache(maxsize=32)  # about the schemes of one contest
def build_strata(scheme: Scheme, errors: ErrorMetric) -> Strata:
    builder = _BlockBuilder(errors)
    blocks = builder.add_scheme(scheme, 0)
    blocks = blocks.select(blocks.max_errors > 0)
    order, starts = _sort_into_runs(_compute_keys(blocks.distance, blocks.pinch_count, 8))
    blocks = blocks.select(order)
    max_errors = np.minimum(blocks.max_errors, errors.cap)
    groups = np.array(builder.groups)
    pair_counts = groups[blocks.groups, 2].prod(axis=1)
    masses = np.split(pair_counts * max_errors, starts[1:])
    return Strata(
        distance=np.minimum.reduceat(blocks.distance, starts),
        pinch_count=np.minimum(blocks.pinch_count[starts], _MAX_PINCH_COUNT),
        mass=np.array([mass.sum() for mass in masses]) / (errors.width * 2**scheme.eta),
        block_probabilities=[mass / mass.sum() for mass in masses],
        max_errors=max_errors,
        tables=PairTables(np.concatenate(builder.pair_lists), groups, blocks.groups),
    )
