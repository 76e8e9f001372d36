"""Particles for importance sampling: draw them, weight them, and move them.

A particle is a sent word i, a competing word j, a state of the channel, and the blockage of the
pinches in which the two words differ. Only those pinches, the non-zero *entries* of δ = x_i - x_j,
affect M_ij(-c), so a particle's cost does not depend on the size of the codebook. With an
estimate of H, the pinches that the words have in common are entries too, since their errors matter.
"""

from typing import NamedTuple

import numpy as np

from .._utils.validation import Complexes, Floats, Integers
from .compiler import helper, inline, kernel
from .fading import (
    AZIMUTH,
    HEIGHT,
    STATE_SIZE,
    Statistics,
    X,
    Y,
    compute_array_axis,
    compute_error_variance,
    compute_feed,
    compute_path,
    has_estimation_error,
)
from .layout import Layout, get_entry
from .pairs import (
    MEAN_POWER,
    MOMENT_COUNT,
    VARIANCE,
    compute_chernoff_bound,
    compute_log_mgf,
    compute_mgf,
    compute_noise_moments,
    integrate_estimated_mgf,
    sum_mgf,
)
from .simd import (
    LANES,
    TINY,
    Lanes,
    abs2,
    allocate_tiles,
    broadcast,
    conj,
    draw_uniform,
    exp,
    fma,
    gather,
    get_lane,
    load,
    log,
    phasor,
    set_lane,
    sqrt,
    store,
    where,
)

_SERIES_THRESHOLD = 1e-5  # below this x, 1 - e^-x is computed from its Taylor series
_MAX_RATIO = 1e300
_MIN_LENGTH = 1e-30  # keeps a length or its square above zero
_MIN_GRADIENT_PRODUCT = 1e-6  # limits the azimuth step where the path difference is flat
_MAX_SQUARED_SLIDE = 1e-18  # a fringe step is invalid if it moves the pinches
_MIN_MARGIN = 1e-20  # by which a valid fringe step meets its constraints

# The columns of `moves`: see `apply_metropolis_moves`.
_SHIFT, _ALONG_FRINGE, _ACROSS_FRINGES, _WITHIN_FRINGE, _ROTATION, _LOG_SCALE_RANGE = range(6)


class PairTables(NamedTuple):
    """A *group* lists pairs (a, b) of one bit field's values, and a *block* has one for each field.

    A *complement* group lists each pair that it excludes, minus the number of earlier exclusions.
    """

    table: Integers  # a·2**bits + b
    groups: Integers  # (groups, 6): start and stop in `table`, size, is_complement, shift, bits
    blocks: Integers  # (blocks, fields): indices of groups


@kernel
def draw_pairs(tables: PairTables, blocks: Integers, uniforms: Floats, words: Integers) -> None:
    """Fill `words` (2, n) with one pair (i, j) drawn uniformly from each of `blocks`."""
    for n, u in enumerate(uniforms):
        i = j = 0
        for group in tables.blocks[blocks[n]]:
            start, stop, size, is_complement, shift, bits = tables.groups[group]
            k = int(u * size)  # 53 random bits serve all the fields, which need 40 at most
            u = u * size - k
            if is_complement:
                pair = k + np.searchsorted(tables.table[start:stop], k, side="right")
            else:
                pair = tables.table[start + k]
            i |= pair >> bits << shift
            j |= (pair & (1 << bits) - 1) << shift
        words[0, n] = i
        words[1, n] = j


class Particles(NamedTuple):
    """A population of n particles."""

    sent: Integers
    competing: Integers
    states: Floats  # (n, 3)
    blockage: Integers  # (n, width), or (n, 0) with no blockage: t + 1 if pinch t is blocked, or ~t

    def take(self, indices: Integers) -> Particles:
        """Return the particles at `indices`."""
        return Particles._make(field.take(indices, axis=0) for field in self)


class CellDistribution(NamedTuple):
    """Equal cells of the UE's states, and a proposal distribution over them for each pinch."""

    corners: Floats  # (cells, 3)
    size: Floats  # (3,)
    cdf: Floats  # (n_t, cells + 1). The number of cells is a power of two


class TemperingStage(NamedTuple):
    """An intermediate density of tempering. Its `Statistics` may hold a subset of the antennas."""

    c: float
    n_r: int  # of the whole array
    beta: float
    gamma: float
    kappa: float


class ParticleBuffers(NamedTuple):
    """Working memory for one tile of particles, each with at most `width` entries."""

    x: Complexes  # (n_t,) without a lane axis, zero between uses
    columns: Floats  # (width + 1,): of each entry
    entry_count: Floats
    delta: Floats  # (width + 1, 2)
    x_sent: Floats  # (width, 2): the entries of x_i, with an estimate of H
    gains: Floats  # (width, n_r): E|H[r, t]|² in a room, with no blockage
    error_variances: Floats  # (width, n_r)
    pinches: Floats  # (width, 3)
    state: Floats  # (3,)
    proposed_state: Floats  # (3,)
    blocked: Floats  # (width,): 0 or 1
    p_clear: Floats  # (width,): the probability of a line of sight
    p_blocked: Floats  # (width,): its complement, accurate where it is small
    los_terms: Floats  # (width, n_r, 2): each entry's term of μ
    mu: Floats  # (width + 1, n_r, 2): for each level of the search in `sum_over_blockage`
    log_probability: Floats  # (width + 1,): of the blockage at each level
    stack: Integers  # (width,): the entry that each level blocks
    subset: Floats  # (width,): the blockage at the current level
    moments: Floats  # (n_r, MOMENT_COUNT): in the last state evaluated

    @staticmethod
    def create(n_t: int, n_r: int, width: int) -> ParticleBuffers:
        return ParticleBuffers(
            x=np.zeros(n_t, complex),
            columns=allocate_tiles(width + 1),
            entry_count=allocate_tiles(),
            delta=allocate_tiles(width + 1, 2),
            x_sent=allocate_tiles(width, 2),
            gains=allocate_tiles(width, n_r),
            error_variances=allocate_tiles(width, n_r),
            pinches=allocate_tiles(width, 3),
            state=allocate_tiles(STATE_SIZE),
            proposed_state=allocate_tiles(STATE_SIZE),
            blocked=allocate_tiles(width),
            p_clear=allocate_tiles(width),
            p_blocked=allocate_tiles(width),
            los_terms=allocate_tiles(width, n_r, 2),
            mu=allocate_tiles(width + 1, n_r, 2),
            log_probability=allocate_tiles(width + 1),
            stack=np.zeros(width, np.int64),
            subset=allocate_tiles(width),
            moments=allocate_tiles(n_r, MOMENT_COUNT),
        )


@inline
def _append_entry(t: int, value: complex, buffers: ParticleBuffers, lane: int, count: int) -> int:
    """Append an entry to the `count` entries of a lane, and return the new count.

    A zero is written but not counted, since a branch here would be unpredictable. This innermost
    loop takes no views of arrays, which would slow importance sampling by 8 %.
    """
    buffers.x[t] = 0j
    buffers.columns[count, lane] = t
    buffers.delta[count, 0, lane] = value.real
    buffers.delta[count, 1, lane] = value.imag
    return count + (abs(value.real) + abs(value.imag) > 0)


@inline
def _subtract_codewords(
    layout: Layout, i: int, j: int, buffers: ParticleBuffers, lane: int, has_other_parts: bool
) -> int:
    """Write the entries of x_i - x_j to a lane, and return their number."""
    x = buffers.x
    j_columns = buffers.stack
    count = 0
    for k in range(layout.active):
        t, value = get_entry(layout, j, k, has_other_parts)
        x[t] = -value
        j_columns[k] = t
    for k in range(layout.active):
        t, value = get_entry(layout, i, k, has_other_parts)
        count = _append_entry(t, value + x[t], buffers, lane, count)
    for k in range(layout.active):
        t = j_columns[k]
        count = _append_entry(t, x[t], buffers, lane, count)
    return count


@helper
def _add_sent_entries(layout: Layout, sent: Integers, buffers: ParticleBuffers) -> int:
    """Write x_i beside the entries of δ, and append those that δ lacks. Return the new width."""
    width = 0
    for entry in range(len(buffers.x_sent)):
        store(0j, buffers.x_sent, entry)
    for lane in range(min(LANES, len(sent))):
        count = int(buffers.entry_count[lane])
        for k in range(layout.active):
            t, value = get_entry(layout, sent[lane], k, len(layout.other_entries) > 0)
            entry = 0
            while entry < count and buffers.columns[entry, lane] != t:
                entry += 1
            if entry == count:
                count = _append_entry(t, 0j, buffers, lane, count) + 1
            set_lane(buffers.x_sent[entry], lane, value)
        buffers.entry_count[lane] = count
        width = max(width, count)
    return width


@inline
def _compute_matrix_moments(
    stats: Statistics, matrix_index: int, buffers: ParticleBuffers, lane: int, entry_count: int
) -> None:
    """Compute μ = H̄·δ and v_r = σ_r²·δᴴ·R_t·δ in one lane, for a channel with no geometry."""
    mu = buffers.mu[0]
    energy = 0.0
    for r in range(stats.n_r):
        set_lane(mu[r], lane, 0j)
    for k in range(entry_count):
        t = int(buffers.columns[k, lane])
        delta = correlated_delta = get_lane(buffers.delta[k], lane)
        if len(stats.tx_correlation):
            correlated_delta = 0j
            for other in range(entry_count):
                correlation = stats.tx_correlation[t, int(buffers.columns[other, lane])]
                correlated_delta += correlation * get_lane(buffers.delta[other], lane)
        energy += (delta.conjugate() * correlated_delta).real
        if len(stats.matrices):
            for r in range(stats.n_r):
                term = stats.matrices[matrix_index, r, t] * delta
                set_lane(mu[r], lane, get_lane(mu[r], lane) + term)
    for r in range(stats.n_r):
        power = stats.rx_powers[r] if len(stats.rx_powers) else 1.0
        buffers.moments[r, VARIANCE, lane] = stats.scatter**2 * power * max(energy, 0.0)


@inline
def _load_particles(
    stats: Statistics, layout: Layout, particles: Particles, tile: int, buffers: ParticleBuffers
) -> int:
    """Copy one tile of `particles` into `buffers`, and return its largest number of entries."""
    sent, competing, states, blockage = particles
    width = 0
    for lane in range(LANES):
        n = min(tile * LANES + lane, len(sent) - 1)
        if len(layout.other_entries):  # a constant argument removes the innermost loops' branch
            count = _subtract_codewords(layout, sent[n], competing[n], buffers, lane, True)
        else:
            count = _subtract_codewords(layout, sent[n], competing[n], buffers, lane, False)
        buffers.entry_count[lane] = count
        width = max(width, count)
        if not len(stats.pinches):
            _compute_matrix_moments(stats, int(states[n, 0]), buffers, lane, count)
        for axis in range(STATE_SIZE):
            buffers.state[axis, lane] = states[n, axis]
        for k in range(blockage.shape[1]):
            buffers.blocked[k, lane] = blockage[n, k] > 0
    if has_estimation_error(stats):
        width = _add_sent_entries(layout, sent[tile * LANES :], buffers)
    for k in range(width):
        if len(stats.pinches):
            for axis in range(3):
                coordinate = gather(stats.pinches, 3 * load(buffers.columns, k) + axis)
                store(coordinate, buffers.pinches, k, axis)
        padding_mask = where(k < load(buffers.entry_count), 1.0, 0.0)
        store(padding_mask * load(buffers.delta, k), buffers.delta, k)
    return width


@inline
def _store_particles(particles: Particles, tile: int, buffers: ParticleBuffers) -> None:
    """Copy the states and the blockage in `buffers` back to one tile of `particles`."""
    for lane in range(min(LANES, len(particles.sent) - tile * LANES)):
        n = tile * LANES + lane
        for axis in range(STATE_SIZE):
            particles.states[n, axis] = buffers.state[axis, lane]
        for k in range(min(int(buffers.entry_count[lane]), particles.blockage.shape[1])):
            t = int(buffers.columns[k, lane])
            particles.blockage[n, k] = t + 1 if buffers.blocked[k, lane] else ~t


@inline
def _compute_blockage_probabilities(
    stats: Statistics, buffers: ParticleBuffers, k: int, dx: Lanes, dy: Lanes, height: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the probabilities that entry `k` is clear and blocked. A padding entry is clear."""
    exponent = stats.blockage * sqrt(dx * dx + dy * dy + height * height)
    exponent = where(k < load(buffers.entry_count), exponent, 0.0)
    p_clear = exp(0.0 - exponent)
    series = exponent * fma(-0.5, exponent, 1.0)
    p_blocked = where(exponent < _SERIES_THRESHOLD, series, 1.0 - p_clear)
    return max(p_clear, TINY), max(p_blocked, TINY)


@inline
def _evaluate_state(
    stats: Statistics, buffers: ParticleBuffers, width: int, state: Floats
) -> tuple[Lanes, Lanes]:
    """Fill in `buffers.moments` for a UE in `state`.

    Return the log probability of the blockage, and Σ_r Σ_t |δ_t|²·E|H[r, t]|² without blockage.
    """
    mu = buffers.mu[0]
    moments = buffers.moments
    log_probability = power = broadcast(0.0)
    if len(stats.pinches):
        array_axis = compute_array_axis(state)
        for r in range(stats.n_r):
            store(0j, mu, r)
            store(0.0, moments, r, VARIANCE)
        for k in range(width):
            pinch = buffers.pinches[k]
            dx, cycles, gain = compute_feed(stats, load(state, X), load(pinch, X))
            dy = load(state, Y) - load(pinch, Y)
            height = load(pinch, HEIGHT)
            delta = load(buffers.delta, k)
            is_clear = load(buffers.blocked, k) < 0.5
            if stats.blockage:
                p_clear, p_blocked = _compute_blockage_probabilities(
                    stats, buffers, k, dx, dy, height
                )
                store(p_clear, buffers.p_clear, k)
                store(p_blocked, buffers.p_blocked, k)
                log_probability += log(where(is_clear, p_clear, p_blocked))
            los_delta = where(is_clear, stats.los, 0.0) * delta
            scattered_power = stats.scatter**2 * abs2(delta)
            for r in range(stats.n_r):
                offset = stats.antenna_offsets[r] * array_axis
                amplitude, phase = compute_path(
                    stats, dx + offset.real, dy + offset.imag, height, cycles, gain
                )
                los_term = amplitude * (los_delta * phase)
                store(los_term, buffers.los_terms, k, r)
                store(load(mu, r) + los_term, mu, r)
                path_gain = amplitude * amplitude
                if stats.csi_error:
                    store(path_gain, buffers.gains, k, r)
                power = fma(path_gain, abs2(delta), power)
                variance = fma(path_gain, scattered_power, load(moments, r, VARIANCE))
                store(variance, moments, r, VARIANCE)
    for r in range(stats.n_r):
        store(abs2(load(mu, r)), moments, r, MEAN_POWER)
    return log_probability, power


@helper
def _evaluate_noise(
    stats: Statistics, buffers: ParticleBuffers, width: int, c: float, blocked: Floats
) -> None:
    """Complete `buffers.moments` for an estimate of H, with the entries `blocked`."""
    n0 = 0.25 / c
    for k in range(width):
        for r in range(stats.n_r):
            if len(stats.pinches):
                power = load(buffers.gains, k, r) * fma(-(stats.los**2), load(blocked, k), 1.0)
            elif len(stats.powers):
                power = gather(stats.powers, load(buffers.columns, k) + r * stats.n_t)
            else:
                power = broadcast(1.0)
            store(compute_error_variance(stats, power, n0), buffers.error_variances, k, r)
    variances = buffers.error_variances[:width]
    compute_noise_moments(variances, buffers.x_sent, buffers.delta, n0, buffers.moments)


@inline
def _draw_state(
    cells: CellDistribution, buffers: ParticleBuffers, width: int, stream: np.ndarray
) -> Lanes:
    """Draw the state from the proposal of one entry, selected in proportion to |δ_t|².

    Return the importance weight: the cell's true probability over its proposal probability.
    """
    corners, cell_size, cdf = cells
    cell_count = len(corners)
    energy = row_start = cell = proposal = broadcast(0.0)
    for k in range(width):
        power = abs2(load(buffers.delta, k))
        energy += power
        is_selected = draw_uniform(stream) * energy < power
        row_start = where(is_selected, (cell_count + 1) * load(buffers.columns, k), row_start)
    offsets = draw_uniform(stream), draw_uniform(stream), draw_uniform(stream)
    quantile = draw_uniform(stream)
    stride = cell_count // 2
    while stride:  # a binary search
        cell += where(gather(cdf, row_start + cell + stride) < quantile, stride, 0.0)
        stride //= 2
    for axis in range(STATE_SIZE):
        corner = gather(corners, STATE_SIZE * cell + axis)
        store(fma(cell_size[axis], offsets[axis], corner), buffers.state, axis)
    for k in range(width):
        index = fma(cell_count + 1, load(buffers.columns, k), cell)
        probability = gather(cdf, index + 1) - gather(cdf, index)
        proposal = fma(abs2(load(buffers.delta, k)), probability, proposal)
    return energy / max(cell_count * proposal, TINY)


@inline
def _draw_blockage(
    stats: Statistics, buffers: ParticleBuffers, width: int, stream: np.ndarray
) -> Lanes:
    """Draw the blockage, and return its importance weight, which is at most 2.

    The proposal is an equal mixture of the true distribution and Pólya's urn, in which every
    number of blocked pinches is equally likely.
    """
    uses_true_distribution = draw_uniform(stream) < 0.5
    blocked_count = broadcast(0.0)
    urn_ratio = broadcast(1.0)  # the probability under the urn over the true probability
    for k in range(width):
        pinch = buffers.pinches[k]
        dx = compute_feed(stats, load(buffers.state, X), load(pinch, X))[0]
        dy = load(buffers.state, Y) - load(pinch, Y)
        p_clear, p_blocked = _compute_blockage_probabilities(
            stats, buffers, k, dx, dy, load(pinch, HEIGHT)
        )
        p_urn = where(k < load(buffers.entry_count), (blocked_count + 1.0) * (1 / (k + 2)), 0.0)
        is_blocked = draw_uniform(stream) < where(uses_true_distribution, p_blocked, p_urn)
        urn_ratio *= where(is_blocked, p_urn / p_blocked, (1.0 - p_urn) / p_clear)
        urn_ratio = min(urn_ratio, _MAX_RATIO)
        store(where(is_blocked, 1.0, 0.0), buffers.blocked, k)
        blocked_count += load(buffers.blocked, k)
    return 2.0 / (1.0 + urn_ratio)


@kernel
def propose_particles(
    stats: Statistics,
    layout: Layout,
    particles: Particles,
    cells: CellDistribution,
    factors: Floats,
    weights: Floats,
    buffers: ParticleBuffers,
    stream: np.ndarray,
) -> None:
    """Draw a state and a blockage for each pair.

    For each c in `factors`, a row of `weights` (len(factors), tiles) has the mean E[M(-c)].
    """
    for tile in range(weights.shape[1]):
        width = _load_particles(stats, layout, particles, tile, buffers)
        weight = _draw_state(cells, buffers, width, stream)
        if stats.blockage:
            weight *= _draw_blockage(stats, buffers, width, stream)
        _evaluate_state(stats, buffers, width, buffers.state)
        for k, c in enumerate(factors):
            if has_estimation_error(stats):
                _evaluate_noise(stats, buffers, width, c, buffers.blocked)
                mgf = compute_chernoff_bound(buffers.moments)
            else:
                mgf = compute_mgf(buffers.moments, c)
            store(weight * mgf, weights, k, tile)
        _store_particles(particles, tile, buffers)


@kernel
def sum_over_blockage(
    stats: Statistics,
    layout: Layout,
    particles: Particles,
    max_blocked: int,
    c: float,
    nodes: Floats,
    sums: Floats,
    buffers: ParticleBuffers,
    stream: np.ndarray,
) -> None:
    """Sum P(blockage)·Σ M_ij(-node) over the subsets of up to `max_blocked` entries, depth first.

    The `nodes` are c / sin²θ for the PEP, or c alone for its Chernoff bound.
    Unless `particles.blockage` is empty, also draw one subset in proportion to its term.
    """
    blocked = buffers.blocked
    for tile in range(len(sums)):
        width = _load_particles(stats, layout, particles, tile, buffers)
        log_probability = _evaluate_state(stats, buffers, width, buffers.state)[0]
        store(log_probability, buffers.log_probability, 0)
        for k in range(width):
            store(load(blocked, k), buffers.subset, k)
        level = 0  # the number of blocked entries
        k = 0  # the next entry to block
        total = broadcast(0.0)
        while True:
            if not has_estimation_error(stats):
                term = sum_mgf(buffers.moments, nodes)
            else:
                _evaluate_noise(stats, buffers, width, c, buffers.subset)
                if nodes[0] == c:
                    term = compute_chernoff_bound(buffers.moments)
                else:
                    term = integrate_estimated_mgf(buffers.moments, c, nodes)
            term *= exp(load(buffers.log_probability, level))
            total += term
            if particles.blockage.size:
                is_selected = draw_uniform(stream) * total < term
                for entry in range(width):
                    store(where(is_selected, 0.0, load(blocked, entry)), blocked, entry)
                for entry in buffers.stack[:level]:
                    store(where(is_selected, 1.0, load(blocked, entry)), blocked, entry)
            while level and (k == width or level == max_blocked):  # backtrack
                level -= 1
                store(0.0, buffers.subset, buffers.stack[level])
                k = buffers.stack[level] + 1
            if k == width or level == max_blocked:
                break
            log_odds = log(load(buffers.p_blocked, k)) - log(load(buffers.p_clear, k))
            log_probability = load(buffers.log_probability, level) + log_odds
            store(log_probability, buffers.log_probability, level + 1)
            for r in range(stats.n_r):
                mu = load(buffers.mu, level, r) - load(buffers.los_terms, k, r)
                store(mu, buffers.mu, level + 1, r)
                store(abs2(mu), buffers.moments, r, MEAN_POWER)
            store(1.0, buffers.subset, k)
            buffers.stack[level] = k
            level += 1
            k += 1
        store(total, sums, tile)
        _store_particles(particles, tile, buffers)
        for k in range(width):
            store(0.0, blocked, k)


@kernel
def compute_pair_moments(
    stats: Statistics,
    layout: Layout,
    particles: Particles,
    moments: Floats,
    buffers: ParticleBuffers,
    stream: np.ndarray,
) -> None:
    """Fill `moments` (2·n_r, tiles) with |μ_r|² for each antenna, and then v_r for each."""
    for tile in range(moments.shape[1]):
        width = _load_particles(stats, layout, particles, tile, buffers)
        _evaluate_state(stats, buffers, width, buffers.state)
        for r in range(stats.n_r):
            store(load(buffers.moments, r, MEAN_POWER), moments, r, tile)
            store(load(buffers.moments, r, VARIANCE), moments, stats.n_r + r, tile)


@inline
def _compute_log_density(
    stats: Statistics, buffers: ParticleBuffers, width: int, stage: TemperingStage
) -> tuple[Lanes, Lanes]:
    """Return the log density of `stage` at the proposed state, and τ.

    The module `importance_sampling.tempering` defines the density, and its E, S, u and τ.
    """
    c, n_r, beta, gamma, kappa = stage
    log_density, power = _evaluate_state(stats, buffers, width, buffers.proposed_state)
    log_mgf = compute_log_mgf(buffers.moments, c) * (n_r / stats.n_r)
    snr = power * (c / stats.n_r)  # at one antenna, if the paths add in power
    determinant = fma(stats.scatter**2, snr, 1.0)
    scattered_exponent = n_r * log(determinant) if stats.scatter else broadcast(0.0)  # S
    incoherent_exponent = scattered_exponent + n_r * stats.los**2 * snr / determinant  # E
    u = min(0.5 * beta / (incoherent_exponent + TINY), 1.0)
    tau = u * (2.0 - u)
    log_tau = log(tau)
    if stats.scatter:
        log_density -= (exp(gamma * log_tau) - tau) * scattered_exponent
    return log_density + tau * log_mgf + kappa * log_tau, tau


@inline
def _compute_path_difference(ue: Lanes, focus: Lanes, height: Lanes) -> tuple[Lanes, Lanes]:
    """Return the difference of the paths to `ue` from pinches at ∓`focus`, and its gradient."""
    a = sqrt(abs2(ue + focus) + height * height)
    b = sqrt(abs2(ue - focus) + height * height)
    return a - b, (1.0 / a) * (ue + focus) - (1.0 / b) * (ue - focus)


@inline
def _propose_fringe_step(
    stats: Statistics, state: Floats, pinch_a: Floats, pinch_b: Floats, move: Floats, step: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Propose a step in the coordinates that determine whether two pinches' signals cancel.

    They are the UE's offset from the line through the pinches, the difference of its paths to
    them, and its azimuth relative to that difference's gradient. The opposite `step` inverts the
    move. Return the shift as x + jy, the rotation, and the log of the Jacobian.
    """
    x = load(state, X)
    x_a = load(pinch_a, X)
    y_a = load(pinch_a, Y)
    height = load(pinch_a, HEIGHT)
    dx = compute_feed(stats, x, x_a)[0]

    # Positions are relative to the pinches' midpoint, with the real axis through both pinches.
    baseline = complex(load(pinch_b, X) - x_a, load(pinch_b, Y) - y_a)
    length = sqrt(abs2(baseline)) + _MIN_LENGTH
    axis = (1.0 / length) * baseline
    focus = complex(0.5 * length, 0.0)
    old_ue = complex(dx, load(state, Y) - y_a) * conj(axis) - focus
    difference, old_gradient = _compute_path_difference(old_ue, focus, height)

    # The new position is on the hyperboloid of the new path difference.
    fringe_count = round(move[_ACROSS_FRINGES] / stats.wavelength * length * step.imag)
    difference += stats.wavelength * fma(move[_WITHIN_FRINGE], step.real, fringe_count)
    offset = fma(move[_ALONG_FRINGE], step.real, old_ue.imag)
    margin = length * length - difference * difference
    scale = sqrt((offset * offset + height * height) / max(margin, _MIN_LENGTH) + 0.25)
    new_ue = complex(difference * scale, offset)
    new_gradient = _compute_path_difference(new_ue, focus, height)[1]
    shift = (new_ue - old_ue) * axis

    # The array rotates with the gradient, by a Padé approximant of 2·atan(half_tangent).
    product = new_gradient * conj(old_gradient)
    magnitude = sqrt(abs2(product))
    half_tangent = product.imag / (magnitude + product.real + TINY)
    rotation = 2.0 * half_tangent / fma(half_tangent * half_tangent, 1 / 3, 1.0)
    rotation += move[_ROTATION] * step.imag / sqrt(magnitude + _MIN_GRADIENT_PRODUCT)

    slide = compute_feed(stats, x + shift.real, x_a)[0] - dx - shift.real
    is_invalid = min(margin, _MAX_SQUARED_SLIDE - slide * slide) < _MIN_MARGIN
    log_jacobian = log(max(old_gradient.real / new_gradient.real, TINY))
    return shift, rotation, where(is_invalid, -np.inf, log_jacobian)


@kernel
def apply_metropolis_moves(
    stats: Statistics,
    layout: Layout,
    particles: Particles,
    stage: TemperingStage,
    moves: Floats,
    outputs: Floats,
    buffers: ParticleBuffers,
    stream: np.ndarray,
) -> None:
    """Move the UEs by one Metropolis step for each row of `moves`.

    A row has the longest plain shift, or 0 and then the longest fringe step: along a fringe, across
    fringes, within one, and in azimuth. Last is the log of the range of scales below those limits.
    `outputs` (3, tiles) receives the log density, τ, and the number of entries of δ.
    """
    state = buffers.state
    proposed = buffers.proposed_state
    low = stats.low
    high = stats.high
    for tile in range(outputs.shape[1]):
        width = _load_particles(stats, layout, particles, tile, buffers)
        log_density = tau = rotation = log_jacobian = broadcast(0.0)
        shift = broadcast(0j)
        for k in range(len(moves) + 1):  # step 0 has no shift, and evaluates the initial density
            x = load(state, X) + shift.real
            y = load(state, Y) + shift.imag
            store(x, proposed, X)
            store(y, proposed, Y)
            store(load(state, AZIMUTH) + rotation, proposed, AZIMUTH)
            is_outside = min((x - low[X]) * (high[X] - x), (y - low[Y]) * (high[Y] - y)) < 0.0
            new_log_density, new_tau = _compute_log_density(stats, buffers, width, stage)
            log_ratio = where(is_outside, -np.inf, new_log_density - log_density + log_jacobian)
            is_accepted = log(draw_uniform(stream)) < (log_ratio if k else broadcast(1.0))
            log_density = where(is_accepted, new_log_density, log_density)
            tau = where(is_accepted, new_tau, tau)
            for axis in range(STATE_SIZE):
                store(where(is_accepted, load(proposed, axis), load(state, axis)), state, axis)
            if k < len(moves):
                move = moves[k]
                scale = exp(-move[_LOG_SCALE_RANGE] * draw_uniform(stream))
                step = scale * phasor(draw_uniform(stream))
                shift = move[_SHIFT] * step
                rotation = log_jacobian = broadcast(0.0)
                if width and not move[_SHIFT]:  # half of δ's entries come from each word
                    pinch_a = buffers.pinches[k % width]
                    pinch_b = buffers.pinches[(k + width // 2) % width]
                    shift, rotation, log_jacobian = _propose_fringe_step(
                        stats, state, pinch_a, pinch_b, move, step
                    )
        _store_particles(particles, tile, buffers)
        store(log_density, outputs, 0, tile)
        store(tau, outputs, 1, tile)
        store(load(buffers.entry_count), outputs, 2, tile)
