"""Exact ML detection, and sums of likelihoods for LLRs and mutual information.

Detection costs one step for each spatial pattern, not for each codeword. It minimises
‖y - Hx‖² - ‖y‖². For a pattern with the gain g that is |s|²·‖g‖² - 2·Re(conj(s)·gᴴy), so the best
QAM symbol s is gᴴy / ‖g‖², rounded to the grid. For `Streams`, one part is searched in this way,
after subtracting each combination of the other parts from y.

The likelihoods of all codewords are summed in one pass, without storing them. The words form a
table: the first half of the bits selects the row, and the rest the column. The two sums of each
bit follow from the table's marginal sums. A sum is stored as its largest exponent and the total
scaled by that, so nothing underflows however large an LLR is.

A word has a *penalty* of |L| for each bit that disagrees with the sign of its prior LLR L. A bit's
own penalty is excluded from its two sums, so each contains a word with no penalty. No large
numbers are then subtracted, and the priors may have any magnitude.
"""

from typing import NamedTuple

from .._utils.validation import Complexes, Floats, Integers
from .compiler import helper, inline, kernel
from .fading import insert_matrix
from .layout import Layout, get_first_word, subtract_interference, sum_pinches, sum_waveguides
from .simd import (
    LANES,
    TINY,
    Lanes,
    abs2,
    allocate_tiles,
    broadcast,
    conj,
    exp,
    fma,
    load,
    log,
    set_lane,
    store,
    where,
)

MAX_LOG, EXACT, EQUIVOCATION = range(3)  # the modes of `sum_likelihoods`

_MAX_COST = 1e308
_LOG_ZERO = -1e300
_ENERGY, _MATCHED, _INVERSE = range(3)  # ‖g‖², the matched filter's output, and 1 / (‖g‖²·step)
_MAX_EXPONENT, _SCALED_TOTAL, _PENALTY = range(3)  # the entries of a marginal sum


class ReceiverBuffers(NamedTuple):
    """Working memory to detect one tile."""

    y: Floats
    decision: Floats
    summed_columns: Floats  # scratch for `sum_waveguides`
    column_terms: Floats  # (span, 3): _ENERGY, _MATCHED and _INVERSE
    residuals: Floats  # y, and then the results of `subtract_interference`

    @staticmethod
    def create(layout: Layout, n_r: int) -> ReceiverBuffers:
        residuals = allocate_tiles(len(layout.other_entries) + 1, n_r, 2)
        return ReceiverBuffers(
            y=residuals[0],
            decision=allocate_tiles(),
            summed_columns=allocate_tiles(layout.span, n_r, 2),
            column_terms=allocate_tiles(layout.span, 3),
            residuals=residuals,
        )


@inline
def _insert_observation(
    y: Complexes, h: Complexes, lane: int, y_tile: Floats, h_tile: Floats
) -> None:
    """Copy one received vector `y` and its channel matrix `h` into a lane."""
    insert_matrix(h, lane, h_tile)
    for r in range(len(y)):
        set_lane(y_tile[r], lane, y[r])


@inline
def _compute_cost(level: Lanes, energy: Lanes, matched: Lanes) -> Lanes:
    """Compute ‖y - level·g‖² - ‖y‖² for a real `level`."""
    return level * fma(level, energy, -2.0 * matched)


@inline
def _quantize_level(
    energy: Lanes, matched: Lanes, inverse: Lanes, level_count: int, step: float
) -> tuple[Lanes, Lanes]:
    """Return the index of the best level on one axis, and its cost."""
    middle = (level_count - 1) / 2
    index = min(max(round(fma(matched, inverse, middle)), 0.0), level_count - 1)
    return index, _compute_cost((index - middle) * step, energy, matched)


@inline
def _update_best(cost: Lanes, word: Lanes, best: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """Return the better of (`cost`, `word`) and the pair `best`."""
    best_cost, best_word = best
    return min(cost, best_cost), where(cost < best_cost, word, best_word)


@helper
def _search_patterns(layout: Layout, h: Floats, y: Floats, scratch: Floats) -> tuple[Lanes, Lanes]:
    """Search SM, GSM or a user's codebook. Return the lowest cost, and its pattern and cell."""
    n_re = len(layout.levels_re)
    n_im = len(layout.levels_im)
    step = layout.step
    best = broadcast(_MAX_COST), broadcast(0.0)
    for w in range(len(layout.offsets)):
        columns = sum_waveguides(layout, w, h, scratch)
        for q in range(len(layout.sets)):
            pinches = layout.sets[q]
            energy = broadcast(TINY)
            matched = broadcast(0j)
            for r in range(len(y)):
                g = sum_pinches(columns, pinches, layout.weights, q, r)
                energy += abs2(g)
                matched += conj(g) * load(y, r)
            first_word = get_first_word(layout, w, q)
            if step:
                inverse = 1.0 / (energy * step)
                i, cost_re = _quantize_level(energy, matched.real, inverse, n_re, step)
                j, cost_im = _quantize_level(energy, matched.imag, inverse, n_im, step)
                best = _update_best(cost_re + cost_im, fma(i, n_im, j) + first_word, best)
            else:
                for symbol, s in enumerate(layout.points):
                    cost = _compute_cost(s.real, energy, matched.real)
                    cost += _compute_cost(s.imag, energy, matched.imag)
                    best = _update_best(cost, first_word + symbol, best)
    return best


@helper
def _search_quadrature(layout: Layout, h: Floats, y: Floats, terms: Floats) -> tuple[Lanes, Lanes]:
    """Search QSM likewise: try each in-phase level with its best quadrature level."""
    n_im = len(layout.levels_im)
    step = layout.step
    best = broadcast(_MAX_COST), broadcast(0.0)
    for w in range(len(layout.offsets)):
        columns = h[layout.offsets[w, 0] :]
        for p in range(layout.span):
            energy = broadcast(TINY)
            matched = broadcast(0j)
            for r in range(len(y)):
                g = load(columns, p, r)
                energy += abs2(g)
                matched += conj(g) * load(y, r)
            store(energy, terms, p, _ENERGY)
            store(matched.real if 2 * p < layout.span else matched.imag, terms, p, _MATCHED)
            store(1.0 / (energy * step), terms, p, _INVERSE)
        for q in range(len(layout.sets)):
            pinches = layout.sets[q]
            a = pinches[0]
            b = pinches[1]
            cross = broadcast(0.0)  # -Re(j h_aᴴ h_b): the term that couples the two branches
            for r in range(len(y)):
                cross += (conj(load(columns, a, r)) * load(columns, b, r)).imag
            energy_a = load(terms, a, _ENERGY)
            energy_b = load(terms, b, _ENERGY)
            matched_a = load(terms, a, _MATCHED)
            matched_b = load(terms, b, _MATCHED)
            first_word = get_first_word(layout, w, q)
            if step:
                for i, level in enumerate(layout.levels_re):
                    j, cost = _quantize_level(
                        energy_b, fma(level, cross, matched_b), load(terms, b, _INVERSE), n_im, step
                    )
                    cost += _compute_cost(level, energy_a, matched_a)
                    best = _update_best(cost, j + (first_word + i * n_im), best)
            else:
                for symbol, s in enumerate(layout.points):
                    cost = _compute_cost(s.imag, energy_b, fma(s.real, cross, matched_b))
                    cost += _compute_cost(s.real, energy_a, matched_a)
                    best = _update_best(cost, first_word + symbol, best)
    return best


@inline
def detect_tile(layout: Layout, h: Floats, receiver: ReceiverBuffers) -> None:
    """Write the ML codeword for `receiver.y` to `receiver.decision`."""
    residual = receiver.residuals[-1]
    shift = layout.shift
    best = broadcast(_MAX_COST), broadcast(0.0)
    for combination in range(layout.combination_count):
        other_bits, squared_norm = subtract_interference(layout, combination, h, receiver.residuals)
        if layout.quadrature:
            cost, part_word = _search_quadrature(layout, h, residual, receiver.column_terms)
        else:
            cost, part_word = _search_patterns(layout, h, residual, receiver.summed_columns)
        best = _update_best(cost + squared_norm, fma(part_word, 1 << shift, other_bits), best)
    store(best[1], receiver.decision)
    for lane in range(LANES):  # replace the cell index by the symbol's label
        word = int(receiver.decision[lane])
        cell = word >> shift & (len(layout.points) - 1)
        receiver.decision[lane] = word + ((layout.labels[cell] - cell) << shift)


@kernel
def detect_batch(
    layout: Layout,
    y: Complexes,
    h: Complexes,
    h_tile: Floats,
    receiver: ReceiverBuffers,
    words: Integers,
) -> None:
    """Fill `words` (n,) with the ML codewords for `y` (n, n_r) and `h` (n, n_r, n_t)."""
    for start in range(0, len(y), LANES):
        lane_count = min(LANES, len(y) - start)
        for lane in range(lane_count):
            _insert_observation(y[start + lane], h[start + lane], lane, receiver.y, h_tile)
        detect_tile(layout, h_tile, receiver)
        for lane in range(lane_count):
            words[start + lane] = int(receiver.decision[lane])


class LikelihoodBuffers(NamedTuple):
    """Working memory to sum the likelihoods of one tile."""

    h: Floats
    receiver: ReceiverBuffers
    inputs: Floats  # (eta + 1,): as in `sum_likelihoods`
    row_sums: Floats  # (rows, 3): _MAX_EXPONENT, _SCALED_TOTAL and _PENALTY
    column_sums: Floats  # (columns, 3)
    outputs: Floats  # (eta,)

    @staticmethod
    def create(layout: Layout, eta: int, n_r: int, n_t: int) -> LikelihoodBuffers:
        return LikelihoodBuffers(
            h=allocate_tiles(n_t, n_r, 2),
            receiver=ReceiverBuffers.create(layout, n_r),
            inputs=allocate_tiles(eta + 1),
            row_sums=allocate_tiles(2 ** (eta - eta // 2), 3),
            column_sums=allocate_tiles(2 ** (eta // 2), 3),
            outputs=allocate_tiles(eta),
        )


@inline
def _merge_sums(
    exponent: Lanes, total: Lanes, new_exponent: Lanes, new_total: Lanes, mode: int
) -> tuple[Lanes, Lanes]:
    """Return total·e^exponent + new_total·e^new_exponent as an exponent and a scaled total."""
    if mode != MAX_LOG:
        ratio = exp(min(new_exponent - exponent, exponent - new_exponent))
        is_larger = exponent < new_exponent
        total = where(is_larger, fma(total, ratio, new_total), fma(new_total, ratio, total))
    return max(exponent, new_exponent), total


@inline
def _add_term(sums: Floats, k: int, new_exponent: Lanes, mode: int) -> None:
    """Add e^new_exponent to the marginal sum sums[k]."""
    exponent, total = _merge_sums(
        load(sums, k, _MAX_EXPONENT), load(sums, k, _SCALED_TOTAL), new_exponent, 1.0, mode
    )
    store(exponent, sums, k, _MAX_EXPONENT)
    store(total, sums, k, _SCALED_TOTAL)


@inline
def _compute_penalty(priors: Floats, index: int, excluded_mask: int) -> Lanes:
    """Sum the penalties of the bits of `index` outside `excluded_mask`."""
    total = broadcast(0.0)
    for bit in range(len(priors)):
        if not excluded_mask >> bit & 1:
            sign = 2.0 * (index >> bit & 1) - 1.0
            total += max(sign * load(priors, len(priors) - 1 - bit), 0.0)
    return total


@helper
def _add_words(layout: Layout, buffers: LikelihoodBuffers, combination: int, mode: int) -> Lanes:
    """Add the words that have this `combination` of any other parts to the marginal sums.

    A word's exponent is -‖y - Hx‖² / N_0, up to a constant. In the mode `EQUIVOCATION`, return the
    exponent of the sent word if it is among these words. Otherwise return 0.
    """
    h, receiver, inputs, row_sums, column_sums, outputs = buffers
    column_bits = len(outputs) // 2
    snr = load(inputs, len(outputs))
    word, squared_norm = subtract_interference(layout, combination, h, receiver.residuals)
    y = receiver.residuals[-1]
    offset = 0.0 - squared_norm * snr
    sent_exponent = broadcast(0.0)
    for w in range(len(layout.offsets)):
        columns = sum_waveguides(layout, w, h, receiver.summed_columns)
        for q in range(len(layout.sets)):
            pinches = layout.sets[q]
            # The symbol a + jb is received as a·g_a + jb·g_b.
            energy_a = energy_b = matched_a = matched_b = cross = broadcast(0.0)
            for r in range(len(y)):
                if layout.quadrature:
                    g_a = load(columns, pinches[0], r)
                    g_b = load(columns, pinches[1], r)
                else:
                    g_a = g_b = sum_pinches(columns, pinches, layout.weights, q, r)
                energy_a += abs2(g_a)
                energy_b += abs2(g_b)
                matched_a += 2.0 * (conj(g_a) * load(y, r)).real
                matched_b += 2.0 * (conj(g_b) * load(y, r)).imag
                cross += 2.0 * (conj(g_a) * g_b).imag
            for s in layout.points:
                a = s.real
                b = s.imag
                a_terms = a * fma(b, cross, fma(-a, energy_a, matched_a))
                exponent = fma(snr, fma(b, fma(-b, energy_b, matched_b), a_terms), offset)
                row = word >> column_bits
                column = word & (len(column_sums) - 1)
                if mode == EQUIVOCATION:
                    sent_exponent = where(load(inputs, 0) == word, exponent, sent_exponent)
                else:
                    _add_term(row_sums, row, exponent - load(column_sums, column, _PENALTY), mode)
                _add_term(column_sums, column, exponent - load(row_sums, row, _PENALTY), mode)
                word += 1 << layout.shift
    return sent_exponent


@helper
def _compute_log_sum(sums: Floats, priors: Floats, mask: int, bits: int, mode: int) -> Lanes:
    """Return ln Σ sums[k] over k & mask == bits, with the penalties of the other bits of k."""
    exponent = broadcast(_LOG_ZERO)
    total = broadcast(1.0)
    for k in range(len(sums)):
        if k & mask == bits:
            penalized = load(sums, k, _MAX_EXPONENT) - _compute_penalty(priors, k, mask)
            exponent, total = _merge_sums(
                exponent, total, penalized, load(sums, k, _SCALED_TOTAL), mode
            )
    return exponent if mode == MAX_LOG else exponent + log(total)


@kernel
def sum_likelihoods(
    layout: Layout,
    y: Complexes,
    h: Complexes,
    inputs: Floats,
    mode: int,
    buffers: LikelihoodBuffers,
    outputs: Floats,
) -> None:
    """Fill `outputs` (n, eta) with extrinsic LLRs.

    A row of `inputs` (n, eta + 1) has each bit's prior LLR, and then 1 / N_0. In the mode
    `EQUIVOCATION` it starts with the sent word instead, and outputs[:, 0] is -ln P(sent word | y).
    """
    eta = outputs.shape[1]
    llr_count = 0 if mode == EQUIVOCATION else eta
    priors = buffers.inputs[:llr_count]
    row_bits = eta - eta // 2
    halves = (buffers.row_sums, priors[:row_bits]), (buffers.column_sums, priors[row_bits:])
    for start in range(0, len(y), LANES):
        lane_count = min(LANES, len(y) - start)
        for lane in range(lane_count):
            n = start + lane
            _insert_observation(y[n], h[n], lane, buffers.receiver.y, buffers.h)
            for k in range(eta + 1):
                buffers.inputs[k, lane] = inputs[n, k]
        for sums, half_priors in halves:
            for k in range(len(sums)):
                store(_LOG_ZERO, sums, k, _MAX_EXPONENT)
                store(1.0, sums, k, _SCALED_TOTAL)
                store(_compute_penalty(half_priors, k, 0), sums, k, _PENALTY)
        sent_exponent = broadcast(0.0)
        for combination in range(layout.combination_count):
            sent_exponent += _add_words(layout, buffers, combination, mode)
        if mode == EQUIVOCATION:
            log_total = _compute_log_sum(buffers.column_sums, priors, 0, 0, mode)
            store(log_total - sent_exponent, buffers.outputs, 0)
        bit = 0
        for sums, half_priors in halves:
            for k in range(len(half_priors)):
                mask = len(sums) >> (k + 1)
                llr = _compute_log_sum(sums, half_priors, mask, 0, mode)
                llr -= _compute_log_sum(sums, half_priors, mask, mask, mode)
                store(llr, buffers.outputs, bit)
                bit += 1
        for lane in range(lane_count):
            for k in range(eta):
                outputs[start + lane, k] = buffers.outputs[k, lane]
