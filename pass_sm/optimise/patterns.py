"""Choose which sets of pinches GSM uses, and which bits each carries.

The union bound is a sum over pairs of patterns. A greedy search selects the patterns that add the
least to it, and exchanges them while that helps. Labels are then swapped until patterns that are
easily confused differ in few bits.
"""

import copy
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._kernels.pairs import CodewordTable, GradientBuffers, SignalMoments, add_terms
from .._kernels.simd import allocate_tiles
from .._utils.validation import (
    Complexes,
    Floats,
    Integers,
    check_boolean,
    check_instance,
    check_seed,
    check_size,
)
from ..bound import compute_log_mgf
from ..channel import Channel, Room, correlation
from ..channel.base import compute_statistics, draw_states
from ..channel.link import bind_channel
from ..channel.room import Geometry
from ..codebook import GSM
from ..plain import gaussian
from ..simulation.importance_sampling import compute_chernoff_factor
from .placement import check_optimisable, list_representative_words
from .required_snr import check_target_ber, estimate_snr_or_inf

MAX_PATTERNS = 4096
_MAX_CANDIDATE_WORDS = 2**15  # unless the scheme needs more
_PAIR_BUDGET = 5e8  # pair evaluations in one pass, which set the number of channel draws
_CALL_OVERHEAD = 1e4  # of a kernel, in pair evaluations
_MAX_PASSES = 3
_MAX_LABEL_PASSES = 30
_MAX_RECEIVED_SNR_DB = 60
_MAX_K_DB = 3  # for a random UE, since a few draws cannot resolve a stronger line of sight
_UNASSIGNED = -1


def choose_patterns(
    scheme: GSM, channel: Channel, ber: float = 1e-5, shared: bool = True, *, seed: int = 0
) -> GSM:
    """Return a GSM scheme of the same η whose patterns and labels need less SNR for `ber`.

    If a new simulation shows no gain, the result is `scheme` itself. Detection costs more with
    chosen patterns on several waveguides, since their sums are no longer shared: see `complexity`.

    Args:
        scheme: Up to η = 14 and 4096 patterns.
        channel: Any channel with no estimation error, but not a `Drawn` one.
        ber: The target.
        shared: True keeps the paper's rule that all the active waveguides of a pattern use the
            same pinches. False lets each have its own.
        seed: Of the channel draws, and of the candidates where there are too many to try.

    Returns:
        A `GSM` scheme that holds the chosen patterns.

    >>> from pass_sm import Rayleigh
    >>> chosen = choose_patterns(GSM(1, 6, 1, 3, 2), Rayleigh())
    >>> chosen.eta, chosen.patterns.shape
    (5, (16, 3))
    """
    example = (
        "a GSM scheme; for SM, use GSM(n_wg, n_p, 1, 1, m), and for Streams, each part in turn"
    )
    link = bind_channel(check_instance("scheme", scheme, GSM, example), channel)
    check_optimisable("choose_patterns", link)
    ber = check_target_ber(ber)
    seed = check_seed(seed)
    shared = check_boolean("shared", shared)
    count = 2**scheme.eta // scheme.m
    if count > MAX_PATTERNS:
        raise ValueError(f"scheme may have at most {MAX_PATTERNS} patterns, got {count}")

    rng = np.random.default_rng(seed)
    max_candidates = max(2 * count, min(_MAX_CANDIDATE_WORDS // scheme.m, MAX_PATTERNS))
    candidates = _list_candidates(scheme, shared, max_candidates, rng)
    if len(candidates) < count:
        raise ValueError(
            f"shared={shared} allows {len(candidates)} patterns, and {scheme!r} needs {count}"
        )
    best = scheme
    best_snr_db = estimate_snr_or_inf(scheme, channel, ber, seed)
    for _ in range(_MAX_PASSES):
        design_snr_db = min(best_snr_db - 1, _MAX_RECEIVED_SNR_DB - link.gain_db)
        costs = _PatternCosts(scheme, channel, candidates, design_snr_db, rng)
        restart_count = int(min(_PAIR_BUDGET / 20 / costs.pass_work, MAX_PATTERNS / count))
        starts = None, *rng.permutation(len(candidates))[:restart_count]
        selections = (_select_patterns(costs, count, start) for start in starts)
        _, selected = min(selections, key=lambda selection: selection[0])
        proposal = copy.replace(scheme, patterns=candidates[selected])
        snr_db = estimate_snr_or_inf(proposal, channel, ber, seed)
        gain_db = best_snr_db - snr_db
        if gain_db > 0:
            best = proposal
            best_snr_db = snr_db
        # A large gain moves the design SNR, so a cheap search is worth repeating.
        if not gain_db > 2 or costs.pass_work > _PAIR_BUDGET / 4:
            break
    return best


def _list_candidates(scheme: GSM, shared: bool, limit: int, rng: np.random.Generator) -> Integers:
    """Return the columns of H of every allowed pattern, or of `limit` random ones."""
    set_count = 1 if shared else scheme.a_wg  # independent sets of pinches in a pattern
    total = math.comb(scheme.n_wg, scheme.a_wg) * math.comb(scheme.n_p, scheme.a_p) ** set_count
    draw_count = 2 * limit  # some will be duplicates
    if total <= draw_count:
        waveguide_sets = itertools.combinations(range(scheme.n_wg), scheme.a_wg)
        pinch_sets = itertools.combinations(range(scheme.n_p), scheme.a_p)
        patterns = itertools.product(
            waveguide_sets, itertools.product(pinch_sets, repeat=set_count)
        )
        waveguides, pinches = map(np.array, zip(*patterns, strict=True))
    else:
        check_size(f"scheme {scheme!r}", draw_count * scheme.n_t, "use fewer pinches")
        waveguides = rng.random((draw_count, scheme.n_wg)).argsort()[:, : scheme.a_wg]
        pinches = rng.random((draw_count, set_count, scheme.n_p)).argsort()[..., : scheme.a_p]
    columns = (waveguides[..., None] * scheme.n_p + pinches).reshape(len(pinches), -1)
    return rng.permutation(np.unique(np.sort(columns), axis=0))[:limit]


def _draw_moments(
    scheme: GSM, channel: Channel, count: int, rng: np.random.Generator
) -> Iterator[tuple[Complexes, Floats]]:
    """Yield the mean and the variance of H in up to `count` states of the channel."""
    shape = channel.n_r, scheme.n_t
    stats = compute_statistics(scheme, channel)
    if isinstance(channel, Room):
        k_db = channel.k_db if channel.ue else min(channel.k_db, _MAX_K_DB)
        geometry = Geometry(copy.replace(channel, k_db=k_db), scheme)
        for ue in draw_states(stats, rng, count if stats.is_varying else 1):
            pinches = geometry.compute_pinch_positions(ue)
            mean, variance, *_ = geometry.compute_paths(pinches, ue)
            if stats.is_varying:
                mean *= rng.random(scheme.n_t) >= geometry.compute_blockage_probability(pinches, ue)
            yield mean, variance
    elif stats.is_varying:  # measured matrices
        for index in rng.permutation(len(stats.matrices))[:count]:
            yield stats.matrices[index], np.zeros(shape)
    elif len(stats.matrices):
        # The part of the fading that the columns share is drawn into the mean.
        amplitude = stats.scatter * np.sqrt(stats.rx_powers)[:, None]
        tx_correlation = (
            stats.tx_correlation if stats.tx_correlation.size else np.eye(scheme.n_t, dtype=complex)
        )
        eigenvalues, eigenvectors = correlation.compute_eigenvectors(tx_correlation)
        mixing = (np.sqrt(eigenvalues - eigenvalues[-1]) * eigenvectors).conj().T
        for _ in range(count if mixing.any() else 1):
            mean = stats.matrices[0] + amplitude * gaussian(rng, *shape) @ mixing
            yield mean, np.full(shape, eigenvalues[-1] * amplitude**2)
    else:
        yield np.zeros(shape, complex), np.ones(shape)


class _PatternCosts:
    """The terms that each candidate pattern, and each pair of them, adds to the union bound."""

    def __init__(
        self,
        scheme: GSM,
        channel: Channel,
        candidates: Integers,
        snr_db: float,
        rng: np.random.Generator,
    ) -> None:
        self.m = m = scheme.m
        self.c = compute_chernoff_factor(snr_db)
        self.word_count = word_count = len(candidates) * m
        entry_count = word_count * max(scheme.n_t, channel.n_r)
        check_size(f"scheme {scheme!r}", entry_count, "use fewer pinches")
        amplitudes = np.zeros((len(candidates), 1, scheme.n_t))
        np.put_along_axis(amplitudes[:, 0], candidates, scheme.n_a**-0.5, axis=1)
        points = scheme.points[:, None]
        self.table = CodewordTable.create((amplitudes * points).reshape(word_count, -1))
        self.buffers = GradientBuffers.create(self.table, channel.n_r)

        max_signals = min(_PAIR_BUDGET / 2**scheme.eta, 2**24 / channel.n_r)  # time and memory
        draw_count = int(np.clip(max_signals / word_count, 4, 256))
        states = list(_draw_moments(scheme, channel, draw_count, rng))
        self.signal_moments = [SignalMoments.create(self.table, *state) for state in states]
        self.pass_work = len(states) * 2**scheme.eta * (word_count + _CALL_OVERHEAD / m)

        self.sent = list_representative_words(points)
        symbols = np.arange(m)
        self.bit_errors = np.bitwise_count(symbols[:, None] ^ symbols).astype(int)
        # Errors within a pattern depend only on the distances between the points.
        squares, indices = np.unique(abs(points - points.T).round(9) ** 2, return_inverse=True)
        weights = np.bincount(indices.ravel(), self.bit_errors.ravel())
        self.self_costs = np.zeros(len(candidates))
        for mean, variance in states:
            power = abs(mean.T[candidates].sum(axis=1)) ** 2 / scheme.n_a
            scattered_power = variance.T[candidates].mean(axis=1)
            for c, weight in zip(self.c * squares[1:9], weights[1:9], strict=True):  # the 8 nearest
                self.self_costs += weight * np.exp(compute_log_mgf(c, power.T, scattered_power.T))

    def compute_pair_costs(self, pattern: int) -> tuple[Floats, Floats]:
        """Return the costs of `pattern` with each candidate: per label bit, and of symbol bits."""
        n = len(self.sent)
        terms = allocate_tiles(n, len(self.table.indices))
        rows = self.sent + pattern * self.m
        for moments in self.signal_moments:
            add_terms(self.table, moments, rows, self.c, self.buffers, terms)
        terms = terms.reshape(n, -1)[:, : self.word_count].reshape(n, -1, self.m) * (self.m / n)
        return np.einsum("ipj->p", terms), np.einsum("ipj,ij->p", terms, self.bit_errors[self.sent])


def _select_patterns(costs: _PatternCosts, count: int, start: int | None) -> tuple[float, Integers]:
    """Return the least cost found, and the candidate for each label. `start` is selected first."""
    label_distance = 1 + (count.bit_length() - 2) / 3  # expected between similar patterns, in bits
    selected = np.full(count, _UNASSIGNED)
    costs_per_bit, pair_costs = np.zeros((2, count, len(costs.self_costs)))
    for _ in range(_MAX_PASSES):
        previous = selected.copy()
        total_costs = pair_costs.sum(axis=0)
        for slot in range(count):
            other_costs = total_costs - pair_costs[slot]
            marginal_costs = costs.self_costs + 2 * other_costs
            if start is not None and selected[0] == _UNASSIGNED:
                marginal_costs[start] = -np.inf
            others = np.delete(selected, slot)
            marginal_costs[others[others != _UNASSIGNED]] = np.inf
            best = int(marginal_costs.argmin())
            if best != selected[slot]:
                selected[slot] = best
                costs_per_bit[slot], symbol_costs = costs.compute_pair_costs(best)
                costs_per_bit[slot, best] = symbol_costs[best] = 0
                pair_costs[slot] = label_distance * costs_per_bit[slot] + symbol_costs
                total_costs = other_costs + pair_costs[slot]
        if np.array_equal(previous, selected):
            break
    confusion = costs_per_bit[:, selected]
    order = _assign_labels(confusion + confusion.T)
    labels = np.arange(count)
    excess_distances = np.bitwise_count(labels[:, None] ^ labels) - label_distance
    label_cost = (confusion[np.ix_(order, order)] * excess_distances).sum()
    cost = costs.self_costs[selected].sum() + pair_costs[:, selected].sum() + label_cost
    return cost, selected[order]


def _assign_labels(confusion: Floats) -> Integers:
    """Return the pattern for each label. Swap labels while Σ confusion·(Hamming distance) falls."""
    count = len(confusion)
    labels = np.arange(count)
    signs = 1.0 - 2 * (labels[:, None] >> np.arange(count.bit_length() - 1) & 1)
    for _ in range(_MAX_LABEL_PASSES):
        weighted_signs = confusion @ signs
        has_swapped = False
        for a in range(count):
            differences = signs[a] - signs
            gradient = weighted_signs[a] - weighted_signs + confusion[a, :, None] * differences
            cost_changes = (differences * gradient).sum(axis=1)
            b = cost_changes.argmin()
            if cost_changes[b] < -1e-9 * abs(weighted_signs[a]).sum():
                weighted_signs += np.outer(confusion[b] - confusion[a], differences[b])
                signs[[a, b]] = signs[[b, a]]
                labels[[a, b]] = labels[[b, a]]
                has_swapped = True
        if not has_swapped:
            break
    return np.argsort(labels)
