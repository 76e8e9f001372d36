"""The moment generating function M_ij(-c) of a pair of codewords, and its sums over pairs.

Given the channel's state, g = H(x_i - x_j) has independent entries CN(μ_r, v_r), so
M_ij(-c) = E exp(-c‖g‖²) = Π_r exp(-c|μ_r|² / (1 + c v_r)) / (1 + c v_r), with c = E_s / 4N_0.
A *row* of the table of pairs is one state and one sent word i, with every competing word j.

A receiver with the estimate H + E prefers j if D = Σ_r |g_r + b_r|² - |a_r|² is negative, where
a = n - E·x_i and b = n - E·x_j. With A = E|a_r|², B = E|b_r|² and C = E[b_r·conj(a_r)],

    E exp(-sD) = Π_r exp(-s·|μ_r|²·(1 - sA) / Δ) / Δ,   Δ = (1 + s·(v_r + B))·(1 - sA) + s²·|C|².

At s = 1 / (2·max_r A) that is a Chernoff bound on the PEP, and with E = 0 it is M_ij(-c).

In `sum_rows`, for bounds and importance sampling, each lane holds one row.

In `add_terms` and `add_gradient`, for the optimisers, each lane holds one competing word j of the
same row. There μ = m_i - m_j with m = H̄x, and v = p_i + p_j - 2·Σ_t σ²_t·Re(x_it·conj(x_jt)) with
p = σ²·|x|².
"""

from typing import Any, NamedTuple

import numpy as np

from .._utils.validation import Complexes, Floats, Integers
from .compiler import helper, inline, kernel
from .fading import compute_channel_moments
from .layout import (
    decode_combination,
    get_first_word,
    get_listed_entry,
    multiply_row,
    set_codewords,
    sum_pinches,
    sum_waveguides,
)
from .link import LinkBuffers
from .simd import (
    LANES,
    Lanes,
    abs2,
    allocate_tiles,
    broadcast,
    conj,
    count_decision_errors,
    count_differing_bits,
    draw_uniform,
    exp,
    fma,
    get_lane,
    load,
    log,
    pack_tiles,
    phasor,
    store,
    where,
)

# A row of `moments`: |μ_r|² and v_r, and with an estimate of H also A, B, Re C and Im C.
MOMENT_COUNT = 6
MEAN_POWER, VARIANCE, SENT_NOISE, COMPETING_NOISE, CROSS_RE, CROSS_IM = range(MOMENT_COUNT)
_SADDLE_GRID = 8  # s is searched in steps of this fraction of 1 / max_r A

# For the competing symbol s = a + jb, μ = mu[-1] - a·GAIN_A - b·GAIN_B, and
# v = v[-1] + a·(a·QUADRATIC + LINEAR) + b·(b·QUADRATIC + LINEAR), with b's as imaginary parts.
_GAIN_A, _GAIN_B, _QUADRATIC, _LINEAR = range(4)

_MAX_DETERMINANT = 1e290
_ANTENNAS_PER_PRODUCT = 8  # few enough that Π_r (1 + c v_r) cannot overflow
# These two limits keep the optimisers' terms out of the slow subnormal range.
_MIN_EXPONENT = -300.0
_MIN_SHRINKAGE = 1e-130


class RowBuffers(NamedTuple):
    """Working memory for one tile of rows."""

    cumulative: Floats  # (2**eta,): each word's term, and later their cumulative sum
    variance: Floats  # of each entry of H
    covariance: Floats  # variance·conj(x_i)
    summed_variance: Floats  # scratch for `sum_waveguides`
    summed_covariance: Floats
    coefficients: Floats  # (n_r, 4, 2): _GAIN_A, _GAIN_B, _QUADRATIC and _LINEAR
    moments: Floats  # of the current pair
    mu: Floats  # (other entries + 1, n_r, 2): μ_r of x_i, then after each of `other_entries` of x_j
    v: Floats  # (other entries + 1, n_r): the same for v_r

    @staticmethod
    def create(link: LinkBuffers, word_count: int) -> RowBuffers:
        n_t = link.stats.n_t
        n_r = link.stats.n_r
        depth = len(link.layout.other_entries) + 1
        return RowBuffers(
            cumulative=allocate_tiles(word_count),
            variance=allocate_tiles(n_t, n_r),
            covariance=allocate_tiles(n_t, n_r, 2),
            summed_variance=allocate_tiles(link.layout.span, n_r),
            summed_covariance=allocate_tiles(link.layout.span, n_r, 2),
            coefficients=allocate_tiles(n_r, 4, 2),
            moments=allocate_tiles(n_r, 2),
            mu=allocate_tiles(depth, n_r, 2),
            v=allocate_tiles(depth, n_r),
        )


@inline
def store_moments(mu: Lanes, v: Lanes, moments: Floats, r: int) -> None:
    """Store |mu|² and `v`, which rounding may have made negative, in moments[r]."""
    store(abs2(mu), moments, r, MEAN_POWER)
    store(max(v, 0.0), moments, r, VARIANCE)


@inline
def _sum_fractions(moments: Floats, c: Lanes) -> tuple[Lanes, Lanes]:
    """Return Σ_r |μ_r|² / (1 + c v_r) as a numerator and the denominator Π_r (1 + c v_r)."""
    numerator = broadcast(0.0)
    determinant = broadcast(1.0)
    for r in range(len(moments)):
        factor = fma(c, load(moments, r, VARIANCE), 1.0)
        numerator = fma(numerator, factor, load(moments, r, MEAN_POWER) * determinant)
        determinant *= factor
    return numerator, determinant


@inline
def compute_mgf(moments: Floats, c: float) -> Lanes:
    """Compute M(-c) from `moments` (n_r, 2)."""
    numerator, determinant = _sum_fractions(moments, c)
    inverse = 1.0 / determinant
    return where(determinant < _MAX_DETERMINANT, exp(-c * numerator * inverse) * inverse, 0.0)


@inline
def sum_mgf(moments: Floats, nodes: Floats) -> Lanes:
    """Sum M(-c) over c in `nodes`."""
    total = broadcast(0.0)
    for c in nodes:
        total += compute_mgf(moments, c)
    return total


@inline
def compute_log_mgf(moments: Floats, c: Lanes) -> Lanes:
    """Compute ln M(-c) from `moments` (n_r, 2), without overflow."""
    total = broadcast(0.0)
    for r in range(0, len(moments), _ANTENNAS_PER_PRODUCT):
        numerator, determinant = _sum_fractions(moments[r : r + _ANTENNAS_PER_PRODUCT], c)
        total = total - c * numerator / determinant - log(determinant)
    return total


@helper
def compute_noise_moments(
    error_variances: Floats, x_sent: Floats, delta: Floats, n0: float, moments: Floats
) -> None:
    """Fill in A, B and C, from the variances (entries, n_r) of E at the entries of x_i and δ."""
    for r in range(len(moments)):
        powers = broadcast(complex(n0, n0))  # A + jB
        cross = broadcast(complex(n0, 0.0))
        for k in range(len(error_variances)):
            x_i = load(x_sent, k)
            x_j = x_i - load(delta, k)
            variance = load(error_variances, k, r)
            powers = fma(variance, complex(abs2(x_i), abs2(x_j)), powers)
            cross = fma(variance, x_j * conj(x_i), cross)
        store(powers.real, moments, r, SENT_NOISE)
        store(powers.imag, moments, r, COMPETING_NOISE)
        store(cross.real, moments, r, CROSS_RE)
        store(cross.imag, moments, r, CROSS_IM)


@inline
def load_cross_moment(moments: Floats, r: int) -> Lanes:
    """Load C."""
    return complex(load(moments, r, CROSS_RE), load(moments, r, CROSS_IM))


@inline
def _compute_mgf_terms(moments: Floats, r: int, s: Lanes, one: Lanes) -> tuple[Lanes, Lanes]:
    """Return s·|μ_r|²·(1 - sA) and Δ. `s` and `one` are both real or both complex."""
    margin = one - s * load(moments, r, SENT_NOISE)
    variance = load(moments, r, VARIANCE) + load(moments, r, COMPETING_NOISE)
    determinant = fma(variance, s, one) * margin + s * (s * abs2(load_cross_moment(moments, r)))
    return load(moments, r, MEAN_POWER) * s * margin, determinant


@inline
def _compute_estimated_mgf(moments: Floats, s: Lanes) -> Lanes:
    """Compute E exp(-sD) for a real s."""
    exponent = broadcast(0.0)
    product = broadcast(1.0)
    for r in range(len(moments)):
        numerator, determinant = _compute_mgf_terms(moments, r, s, 1.0)
        inverse = 1.0 / determinant
        exponent -= numerator * inverse
        product *= inverse
    return exp(exponent) * product


@inline
def _compute_max_s(moments: Floats) -> Lanes:
    """Return 1 / max_r A, below which E exp(-sD) is finite."""
    max_noise = load(moments, 0, SENT_NOISE)
    for r in range(1, len(moments)):
        max_noise = max(max_noise, load(moments, r, SENT_NOISE))
    return 1.0 / max_noise


@helper
def compute_chernoff_bound(moments: Floats) -> Lanes:
    """Compute the bound on the PEP that takes the place of M_ij(-c) with an estimate of H."""
    return min(_compute_estimated_mgf(moments, 0.5 * _compute_max_s(moments)), 1.0)


@helper
def find_saddle_point(moments: Floats) -> tuple[Lanes, Lanes]:
    """Return the s > 0 on a grid at which E exp(-sD) is least, and that value."""
    step = _compute_max_s(moments) * (1 / _SADDLE_GRID)
    best_s = step
    best_mgf = broadcast(np.inf)
    for k in range(1, _SADDLE_GRID):
        mgf = _compute_estimated_mgf(moments, k * step)
        best_s = where(mgf < best_mgf, k * step, best_s)
        best_mgf = min(mgf, best_mgf)
    return best_s, best_mgf


@helper
def integrate_estimated_mgf(moments: Floats, c: float, nodes: Floats) -> Lanes:
    """Return 2·len(nodes) times the PEP, as `sum_mgf` does if H is known.

    It inverts the Laplace transform along s·(1 + j·cot θ), where the nodes are c / sin²θ.
    """
    saddle_point, min_mgf = find_saddle_point(moments)
    total = broadcast(0.0)
    for node in nodes:
        direction = broadcast(complex(1.0, np.sqrt(node / c - 1)))
        exponent = broadcast(0j)
        product = conj(direction)
        for r in range(len(moments)):
            numerator, determinant = _compute_mgf_terms(
                moments, r, saddle_point * direction, 1 + 0j
            )
            inverse = conj(determinant) * (1.0 / abs2(determinant))
            exponent -= numerator * inverse
            product *= inverse
        total += exp(exponent.real) * (product * phasor(exponent.imag * (0.5 / np.pi))).real
    return min(max(total, 0.0), 2 * len(nodes) * min(min_mgf, 1.0))


@helper
def _prepare_rows(link: LinkBuffers, rows: RowBuffers, tile: int) -> None:
    """Compute the terms that depend only on the state and the sent word."""
    x = link.x
    compute_channel_moments(link.stats, link.states, tile, link.stream, link.fading)
    set_codewords(link.layout, link.sent[tile], x)
    for r in range(link.stats.n_r):
        for t in range(len(x)):
            std = load(link.fading.std, t, r)
            store(std * std, rows.variance, t, r)
            store(std * std * conj(load(x, t)), rows.covariance, t, r)
        store(multiply_row(link.fading.mean, r, x), rows.mu, 0, r)
        store(multiply_row(rows.covariance, r, x).real, rows.v, 0, r)


@inline
def _subtract_other_parts(link: LinkBuffers, rows: RowBuffers, combination: int) -> int:
    """Update μ and v as `subtract_interference` updates y, and return the combination's word."""
    layout = link.layout
    word, unchanged_count = decode_combination(layout, combination)
    for i in range(unchanged_count, len(layout.other_entries)):
        t, x = get_listed_entry(layout, word, layout.other_entries[i])
        for r in range(link.stats.n_r):
            store(load(rows.mu, i, r) - load(link.fading.mean, t, r) * x, rows.mu, i + 1, r)
            v = fma(-2.0, (load(rows.covariance, t, r) * x).real, load(rows.v, i, r))
            store(fma(x.real**2 + x.imag**2, load(rows.variance, t, r), v), rows.v, i + 1, r)
    return word


@inline
def _sum_words(
    link: LinkBuffers, rows: RowBuffers, combination: int, sent: Floats, metric: Any, nodes: Floats
) -> Lanes:
    """Compute Σ_j e_ij Σ_c M_ij(-c) over c in `nodes`, and over j > i in this `combination`.

    `sent` holds each lane's word i, in ascending order.
    """
    layout = link.layout
    coefficients = rows.coefficients
    other_bits = _subtract_other_parts(link, rows, combination)
    last = len(layout.other_entries)
    i = load(sent)
    lowest_sent = int(sent[0])
    total = broadcast(0.0)
    for w in range(len(layout.offsets)):
        mean = sum_waveguides(layout, w, link.fading.mean, link.receiver.summed_columns)
        variance = sum_waveguides(layout, w, rows.variance, rows.summed_variance)
        covariance = sum_waveguides(layout, w, rows.covariance, rows.summed_covariance)
        for q in range(len(layout.sets)):
            pinches = layout.sets[q]
            first_word = get_first_word(layout, w, q)
            if other_bits + (first_word + len(layout.points) - 1 << layout.shift) < lowest_sent:
                continue
            for r in range(link.stats.n_r):
                if layout.quadrature:
                    a = pinches[0]
                    b = pinches[1]
                    mean_a = load(mean, a, r)
                    mean_b = load(mean, b, r)
                    quadratic = complex(load(variance, a, r), load(variance, b, r))
                    cross = complex(load(covariance, a, r).real, load(covariance, b, r).imag)
                else:
                    mean_a = mean_b = sum_pinches(mean, pinches, layout.weights, q, r)
                    power = sum_pinches(variance, pinches, layout.powers, q, r)
                    quadratic = complex(power, power)
                    cross = sum_pinches(covariance, pinches, layout.weights, q, r)
                store(mean_a, coefficients, r, _GAIN_A)
                store(complex(-1.0 * mean_b.imag, mean_b.real), coefficients, r, _GAIN_B)
                store(quadratic, coefficients, r, _QUADRATIC)
                store(-2.0 * conj(cross), coefficients, r, _LINEAR)
            for symbol, s in enumerate(layout.points):
                for r in range(link.stats.n_r):
                    mu = fma(-s.real, load(coefficients, r, _GAIN_A), load(rows.mu, last, r))
                    mu = fma(-s.imag, load(coefficients, r, _GAIN_B), mu)
                    quadratic = load(coefficients, r, _QUADRATIC)
                    linear = load(coefficients, r, _LINEAR)
                    v = fma(s.real, fma(s.real, quadratic.real, linear.real), load(rows.v, last, r))
                    v = fma(s.imag, fma(s.imag, quadratic.imag, linear.imag), v)
                    store_moments(mu, v, rows.moments, r)
                term = sum_mgf(rows.moments, nodes)
                j = other_bits + (first_word + symbol << layout.shift)
                error_count = where(i < j, count_decision_errors(metric, i, j), 0.0)
                total = fma(error_count, term, total)
                store(error_count * term, rows.cumulative, j)
    return total


@kernel
def sum_rows(
    link: LinkBuffers, rows: RowBuffers, metric: Any, nodes: Floats, sums: Floats, competing: Floats
) -> None:
    """Sum each row over j > i, and draw `competing` (tiles, trials) in proportion to its terms.

    `link.sent` must be in ascending order.
    """
    cumulative = rows.cumulative
    for tile in range(len(link.sent)):
        sent = link.sent[tile]
        _prepare_rows(link, rows, tile)
        total = broadcast(0.0)
        for combination in range(link.layout.combination_count):
            total += _sum_words(link, rows, combination, sent, metric, nodes)
        store(total, sums, tile)
        if not competing.size:
            continue
        lowest_sent = int(sent[0])
        total = broadcast(0.0)
        for j in range(len(cumulative)):
            if j >= lowest_sent:
                total += load(cumulative, j)
            store(total, cumulative, j)
        for trial in range(competing.shape[1]):
            draws = competing[tile, trial]
            store(draw_uniform(link.stream) * total, draws)
            for lane in range(LANES):  # a branch-free binary search
                j = 0
                stride = len(cumulative) // 2
                while stride:
                    j += stride * (cumulative[j + stride - 1, lane] < draws[lane])
                    stride //= 2
                draws[lane] = j


class CodewordTable(NamedTuple):
    """A list of codewords, in sparse form and as dense tiles."""

    columns: Integers  # (words, active): of the non-zero entries
    values: Complexes  # (words, active)
    x: Floats  # (n_t, tiles, 2): all the entries
    indices: Floats  # (tiles,): each word's index, or -1 in a padding lane

    @staticmethod
    def create(x: Complexes) -> CodewordTable:
        active = (x != 0).sum(axis=1).max()
        columns = np.argsort(x == 0, axis=1, kind="stable")[:, :active].copy()
        return CodewordTable(
            columns=columns,
            values=np.take_along_axis(x, columns, axis=1),
            x=pack_tiles(np.stack([x.real, x.imag], axis=2)).swapaxes(0, 1).copy(),
            indices=pack_tiles(np.append(np.arange(len(x)), np.full(-len(x) % LANES, -1))),
        )


class SignalMoments(NamedTuple):
    """The mean m and the variance p of Hx for each word, in one state of the channel."""

    m: Floats  # (tiles, n_r, 2)
    p: Floats  # (tiles, n_r)
    variance: Floats  # σ², (n_t, n_r) without a lane axis

    @staticmethod
    def create(words: CodewordTable, mean: Complexes, variance: Floats) -> SignalMoments:
        # Not matrix products: for arrays this small, BLAS's threads cost more than they save.
        m = np.einsum("wa,war->wr", words.values, mean.T[words.columns], order="C")
        p = np.einsum("wa,war->wr", abs(words.values) ** 2, variance.T[words.columns])
        return SignalMoments(
            pack_tiles(m.view(float).reshape(len(m), -1, 2)), pack_tiles(p), variance.T.copy()
        )


class GradientBuffers(NamedTuple):
    """Working memory for one word i and one tile of words j."""

    mu: Floats  # (n_r, 2)
    shrinkage: Floats  # (n_r,): 1 / (1 + c·v)
    overlap: Floats  # (active,): Re(x_it·conj(x_jt))
    mean_gradient: Floats  # (n_r, 2): partial sums
    variance_gradient: Floats  # (active, n_r)
    total: Floats

    @staticmethod
    def create(words: CodewordTable, n_r: int) -> GradientBuffers:
        active = words.columns.shape[1]
        return GradientBuffers(
            mu=allocate_tiles(n_r, 2),
            shrinkage=allocate_tiles(n_r),
            overlap=allocate_tiles(active),
            mean_gradient=allocate_tiles(n_r, 2),
            variance_gradient=allocate_tiles(active, n_r),
            total=allocate_tiles(),
        )


@inline
def _compute_tile_mgf(
    words: CodewordTable,
    signals: SignalMoments,
    i: int,
    tile: int,
    c: float,
    buffers: GradientBuffers,
) -> Lanes:
    """Compute M_ij(-c) for the words j of `tile`, and leave its intermediates in `buffers`."""
    m, p, variance = signals
    i_tile, i_lane = divmod(i, LANES)
    columns = words.columns[i]
    for k, t in enumerate(columns):
        store((conj(load(words.x, t, tile)) * words.values[i, k]).real, buffers.overlap, k)
    exponent = broadcast(0.0)
    product = broadcast(1.0)
    for r in range(len(buffers.mu)):
        v = load(p, tile, r) + p[i_tile, r, i_lane]
        for k, t in enumerate(columns):
            v = fma(-2 * variance[t, r], load(buffers.overlap, k), v)
        mu = get_lane(m[i_tile, r], i_lane) - load(m, tile, r)
        shrinkage = 1.0 / fma(c, max(v, 0.0), 1.0)
        exponent = fma(abs2(mu), shrinkage, exponent)
        product *= shrinkage
        store(mu, buffers.mu, r)
        store(shrinkage, buffers.shrinkage, r)
    mgf = exp(max(-c * exponent, _MIN_EXPONENT)) * max(product, _MIN_SHRINKAGE)
    return where(load(words.indices, tile) < 0.0, 0.0, mgf)


@kernel
def add_terms(
    words: CodewordTable,
    signals: SignalMoments,
    rows: Integers,
    c: float,
    buffers: GradientBuffers,
    terms: Floats,
) -> None:
    """Add M_ij(-c) to `terms` (len(rows), tiles), for each word i in `rows` and every word j."""
    for k, i in enumerate(rows):
        for tile in range(len(words.indices)):
            mgf = _compute_tile_mgf(words, signals, i, tile, c, buffers)
            store(load(terms, k, tile) + mgf, terms, k, tile)


@kernel
def add_gradient(
    words: CodewordTable,
    signals: SignalMoments,
    rows: Integers,
    c: float,
    buffers: GradientBuffers,
    mean_gradient: Complexes,
    variance_gradient: Floats,
) -> float:
    """Return Σ_j e_ij·M_ij(-c) over the words i in `rows`, and add their part of its gradient.

    Over all rows, the sum changes by Re Σ conj(mean_gradient)·dH̄ + Σ variance_gradient·dσ². Both
    are (n_t, n_r). Since M_ij = M_ji, a row differentiates only word i's terms, and doubles them.
    """
    mean_sums = buffers.mean_gradient
    variance_sums = buffers.variance_gradient
    n_r = len(mean_sums)
    total = broadcast(0.0)
    for i in rows:
        values = words.values[i]
        for r in range(n_r):
            store(0j, mean_sums, r)
            for k in range(len(values)):
                store(0.0, variance_sums, k, r)
        for tile in range(len(words.indices)):
            error_count = count_differing_bits(load(words.indices, tile), i, -1)
            term = error_count * _compute_tile_mgf(words, signals, i, tile, c, buffers)
            total += term
            for r in range(n_r):
                mu = load(buffers.mu, r)
                slope = -c * load(buffers.shrinkage, r)
                store(fma(term * slope, mu, load(mean_sums, r)), mean_sums, r)
                v_derivative = term * slope * fma(slope, abs2(mu), 1.0)
                for k, x in enumerate(values):
                    weight = x.real**2 + x.imag**2 - load(buffers.overlap, k)
                    store(fma(v_derivative, weight, load(variance_sums, k, r)), variance_sums, k, r)
        for k, t in enumerate(words.columns[i]):
            for r in range(n_r):
                lane_total = 0j
                for lane in range(LANES):
                    lane_total += get_lane(mean_sums[r], lane)
                    variance_gradient[t, r] += 2 * variance_sums[k, r, lane]
                mean_gradient[t, r] += 4 * lane_total * values[k].conjugate()
    store(total, buffers.total)
    return sum(buffers.total)
