"""Exponential tilting: draw fading and noise given that word j is closer to y than the sent word i.

With g = H(x_i - x_j), the noise along -g must exceed a = √(2c‖g‖²) standard deviations. Add a
second Gaussian variable, and use polar coordinates: the angle θ and H then have the density
exp(-c‖g‖² / sin²θ) / π, and the noise along -g is √(a² - 2·sin²θ·ln u) for a uniform u.

With an estimate of H, the fading, the error and the noise are drawn from their density times
exp(-sD), with D as in `pairs`. A draw with D < 0 then has the weight exp(sD)·E exp(-sD).
"""

import math
from typing import NamedTuple

from .._utils.validation import Floats
from .compiler import helper, inline, kernel
from .detection import detect_tile
from .fading import (
    compute_channel_moments,
    compute_error_variance,
    compute_mean_power,
    draw_fading,
    has_estimation_error,
)
from .layout import add_codewords, multiply_row, set_codewords
from .link import LinkBuffers
from .pairs import (
    COMPETING_NOISE,
    MOMENT_COUNT,
    SENT_NOISE,
    VARIANCE,
    compute_chernoff_bound,
    compute_log_mgf,
    compute_noise_moments,
    find_saddle_point,
    load_cross_moment,
    store_moments,
)
from .simd import (
    TINY,
    Lanes,
    abs2,
    allocate_tiles,
    broadcast,
    conj,
    draw_normal,
    draw_uniform,
    exp,
    fma,
    load,
    log,
    phasor,
    sqrt,
    store,
    where,
)

_ANGLE_COUNT = 16
_MIN_SINE_SQUARED = 1e-12
# Below this a, rounding could decide between the words, so the noise is not conditioned.
_TIE_THRESHOLD = 1e-3


class PairBuffers(NamedTuple):
    """Working memory for one tile of pairs."""

    delta: Floats  # x_i - x_j
    correlated_delta: Floats  # R_t·delta, which gives the covariance of a row of H with g_r
    mu: Floats  # the mean of g
    moments: Floats  # (n_r, MOMENT_COUNT)
    error_variances: Floats  # (n_t, n_r): of the estimate of H
    g: Floats

    @staticmethod
    def create(link: LinkBuffers) -> PairBuffers:
        n_t = link.stats.n_t
        n_r = link.stats.n_r
        return PairBuffers(
            delta=allocate_tiles(n_t, 2),
            correlated_delta=allocate_tiles(n_t, 2),
            mu=allocate_tiles(n_r, 2),
            moments=allocate_tiles(n_r, MOMENT_COUNT),
            error_variances=allocate_tiles(n_t, n_r),
            g=allocate_tiles(n_r, 2),
        )


@helper
def _compute_moments(link: LinkBuffers, pair: PairBuffers) -> None:
    """Fill in `pair.correlated_delta`, `pair.mu` and `pair.moments` from `pair.delta`."""
    tx = link.stats.tx_correlation
    delta = pair.delta
    for t in range(len(delta)):
        total = broadcast(0j) if len(tx) else load(delta, t)
        for k in range(len(tx)):
            total += load(delta, k) * tx[t, k]
        store(total, pair.correlated_delta, t)
    for r in range(link.stats.n_r):
        v = broadcast(0.0)
        for t in range(len(delta)):
            std = load(link.fading.std, t, r)
            v = fma(std * std, (conj(load(pair.correlated_delta, t)) * load(delta, t)).real, v)
        mu = multiply_row(link.fading.mean, r, delta)
        store(mu, pair.mu, r)
        store_moments(mu, v, pair.moments, r)


@helper
def _draw_angle(link: LinkBuffers, pair: PairBuffers, c: float) -> tuple[Lanes, Lanes]:
    """Draw sin²θ from a randomly shifted grid. Also return an unbiased estimate of PEP / M(-c)."""
    grid_shift = draw_uniform(link.stream)
    log_mgf = compute_log_mgf(pair.moments, broadcast(c))
    total = broadcast(0.0)
    selected = broadcast(1.0)
    for k in range(_ANGLE_COUNT):
        sine = phasor((grid_shift + k) * (0.25 / _ANGLE_COUNT)).imag
        sine_squared = sine * sine
        factor = c / max(sine_squared, _MIN_SINE_SQUARED)
        term = exp(compute_log_mgf(pair.moments, factor) - log_mgf)
        total += term
        selected = where(draw_uniform(link.stream) * total < term, sine_squared, selected)
    return selected, total * (0.5 / _ANGLE_COUNT)


@inline
def _compute_tilt_step(value: Lanes, mean: Lanes, variance: Lanes, c: Lanes) -> Lanes:
    """Return the step that multiplies the density of a Gaussian `value` by exp(-c·|value|²).

    Each jointly Gaussian variable must move by the step times its covariance with `value`.
    """
    shrinkage = 1.0 / fma(c, variance, 1.0)
    return (0.0 - c * shrinkage) * (mean + (value - mean) * (1.0 / (1.0 + sqrt(shrinkage))))


@helper
def _tilt_channel(link: LinkBuffers, pair: PairBuffers, c: Lanes) -> Lanes:
    """Draw H from its density times exp(-c‖g‖²) / M(-c), and return ‖g‖²."""
    h = link.fading.h
    draw_fading(link.stats, link.stream, link.fading)
    energy = broadcast(0.0)
    for r in range(link.stats.n_r):
        v = load(pair.moments, r, VARIANCE)
        g = multiply_row(h, r, pair.delta)
        step = _compute_tilt_step(g, load(pair.mu, r), v, c)
        for t in range(len(h)):
            std = load(link.fading.std, t, r)
            change = std * conj(load(pair.correlated_delta, t)) * step
            store(fma(std, change, load(h, t, r)), h, t, r)
        g = fma(v, step, g)
        store(g, pair.g, r)
        energy += abs2(g)
    return energy


@helper
def _draw_pairwise_error(
    link: LinkBuffers, pair: PairBuffers, c: float, sine_squared: Lanes
) -> Lanes:
    """Draw H and y, and return the importance weight of a decision for j."""
    energy = _tilt_channel(link, pair, c / sine_squared)
    a = sqrt(2 * c * energy)
    tail_sample = sqrt(a * a - 2.0 * sine_squared * log(draw_uniform(link.stream)))
    projection = broadcast(0.0)
    for r in range(link.stats.n_r):
        noise = draw_normal(link.stream)
        store(noise, link.noise, r)
        projection += (conj(load(pair.g, r)) * noise).real
    is_tie = a < _TIE_THRESHOLD
    shift = where(is_tie, 0.0, (tail_sample * sqrt(0.5 * energy) + projection) / energy)
    for r in range(link.stats.n_r):
        noise = load(link.noise, r) - shift * load(pair.g, r)
        y = fma(0.5 / math.sqrt(c), noise, multiply_row(link.fading.h, r, link.x))
        store(y, link.receiver.y, r)
    return where(is_tie, 1.0 / fma(a, -1 / math.sqrt(math.tau), 0.5), 1.0)  # 1 / Q(a) for a tie


@helper
def _tilt_estimated_row(link: LinkBuffers, pair: PairBuffers, r: int, s: Lanes, n0: float) -> Lanes:
    """Turn row `r` of H into its tilted estimate, set y, and return this antenna's term of D."""
    h = link.fading.h
    a = math.sqrt(n0) * draw_normal(link.stream)  # y - Ĥ·x_i
    for t in range(len(h)):
        error = sqrt(load(pair.error_variances, t, r)) * draw_normal(link.stream)
        store(load(h, t, r) + error, h, t, r)
        a -= error * load(link.x, t)

    # Tilt by exp(-s·|g|²) with g = y - Ĥ·x_j, and then by exp(s·|a|²) under the new distribution.
    mu = load(pair.mu, r)
    cross = load_cross_moment(pair.moments, r)
    a_variance = load(pair.moments, r, SENT_NOISE)
    g_variance = load(pair.moments, r, VARIANCE) + load(pair.moments, r, COMPETING_NOISE)
    g_step = _compute_tilt_step(multiply_row(h, r, pair.delta) + a, mu, g_variance, s)
    coupling = s / fma(s, g_variance, 1.0) * conj(cross)
    a_step = _compute_tilt_step(
        a + conj(cross) * g_step,
        -1.0 * coupling * mu,
        a_variance - (coupling * cross).real,
        -1.0 * s,
    )
    g_step -= conj(coupling) * a_step

    a += conj(cross) * g_step + a_variance * a_step
    for t in range(len(h)):
        std = load(link.fading.std, t, r)
        x_i = load(link.x, t)
        fading_change = std * std * conj(load(pair.correlated_delta, t)) * g_step
        error_change = conj(x_i - load(pair.delta, t)) * g_step + conj(x_i) * a_step
        change = fading_change - load(pair.error_variances, t, r) * error_change
        store(load(h, t, r) + change, h, t, r)
    store(multiply_row(h, r, link.x) + a, link.receiver.y, r)
    return abs2(multiply_row(h, r, pair.delta) + a) - abs2(a)


@helper
def _draw_estimated_error(link: LinkBuffers, pair: PairBuffers, c: float) -> Lanes:
    """Draw Ĥ and y. Return an unbiased estimate, at most 1, of the PEP over its Chernoff bound."""
    stats = link.stats
    n0 = 0.25 / c
    for t in range(stats.n_t):
        for r in range(stats.n_r):
            power = compute_mean_power(stats, link.fading, t, r)
            store(compute_error_variance(stats, power, n0), pair.error_variances, t, r)
    compute_noise_moments(pair.error_variances, link.x, pair.delta, n0, pair.moments)
    s, mgf = find_saddle_point(pair.moments)
    s = where(mgf < 1.0, s, 0.0)  # a common error needs no tilt
    draw_fading(stats, link.stream, link.fading)
    difference = broadcast(0.0)
    for r in range(stats.n_r):
        difference += _tilt_estimated_row(link, pair, r, s, n0)
    ratio = min(mgf, 1.0) / max(compute_chernoff_bound(pair.moments), TINY)
    return where(difference < 0.0, ratio * exp(s * difference), 0.0)


@kernel
def sample_tilted_errors(
    link: LinkBuffers, pair: PairBuffers, c: float, competing: Floats, outputs: Floats
) -> None:
    """Fill `outputs` (2, tiles) with PEP / M(-c), and the weighted indicator that ML decides j."""
    for tile in range(len(link.sent)):
        sent = link.sent[tile]
        compute_channel_moments(link.stats, link.states, tile, link.stream, link.fading)
        set_codewords(link.layout, sent, link.x)
        set_codewords(link.layout, sent, pair.delta)
        add_codewords(link.layout, competing[tile], -1.0, pair.delta)
        _compute_moments(link, pair)
        if has_estimation_error(link.stats):
            pep_ratio = _draw_estimated_error(link, pair, c)
            weight = broadcast(1.0)
        else:
            sine_squared, pep_ratio = _draw_angle(link, pair, c)
            weight = _draw_pairwise_error(link, pair, c, sine_squared)
        detect_tile(link.layout, link.fading.h, link.receiver)
        is_decided = load(link.receiver.decision) == load(competing, tile)
        store(pep_ratio, outputs, 0, tile)
        store(where(is_decided, weight, 0.0), outputs, 1, tile)
