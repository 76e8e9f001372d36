"""Plain Monte Carlo: draw symbols, channels and noise, detect, and count the errors."""

from typing import Any, NamedTuple

import numpy as np

from .._utils.validation import Complexes, Floats, Integers
from .compiler import helper, kernel
from .detection import ReceiverBuffers, detect_tile
from .fading import (
    Fading,
    Statistics,
    add_csi_error,
    compute_channel_moments,
    draw_fading,
    extract_matrix,
    has_estimation_error,
    insert_matrix,
    transform_columns,
)
from .layout import Layout, multiply_row, set_codewords
from .simd import (
    LANES,
    allocate_tiles,
    count_decision_errors,
    create_stream,
    draw_normal,
    fma,
    load,
    pack_tiles,
    seed_stream,
    store,
)


class LinkBuffers(NamedTuple):
    """A batch of symbols to send, and the working memory for one tile of them."""

    layout: Layout
    stats: Statistics
    states: Floats  # (tiles, 3)
    sent: Floats  # (tiles,)
    stream: np.ndarray
    fading: Fading
    receiver: ReceiverBuffers
    x: Floats
    signal: Floats  # Hx
    noise: Floats  # of unit variance

    @staticmethod
    def create(
        layout: Layout, stats: Statistics, states: Floats, sent: Integers, rng: np.random.Generator
    ) -> LinkBuffers:
        return LinkBuffers(
            layout=layout,
            stats=stats,
            states=pack_tiles(states),
            sent=pack_tiles(sent),
            stream=create_stream(rng),
            fading=Fading.create(stats),
            receiver=ReceiverBuffers.create(layout, stats.n_r),
            x=allocate_tiles(stats.n_t, 2),
            signal=allocate_tiles(stats.n_r, 2),
            noise=allocate_tiles(stats.n_r, 2),
        )


class MonteCarloBuffers(NamedTuple):
    """The extra state of plain Monte Carlo. A tile's draws depend only on `key` and its index."""

    key: np.ndarray
    first_tile: int  # the index of the batch's first tile in the whole sequence
    rx_eigenvectors: Complexes  # U, where the link's statistics omit it
    pilot_error: Floats  # for noise of unit variance; empty without pilots
    h_estimate: Floats
    error_counts: Floats

    @staticmethod
    def create(
        stats: Statistics, key: np.ndarray, first_tile: int, rx_eigenvectors: Complexes
    ) -> MonteCarloBuffers:
        shape = stats.n_t if stats.pilot_noise else 0, stats.n_r, 2
        return MonteCarloBuffers(
            key=key,
            first_tile=first_tile,
            rx_eigenvectors=rx_eigenvectors,
            pilot_error=allocate_tiles(*shape),
            h_estimate=allocate_tiles(*shape),
            error_counts=allocate_tiles(),
        )


@helper
def _transmit_tile(link: LinkBuffers, buffers: MonteCarloBuffers, tile: int) -> None:
    """Draw the signal and the noises, and leave in `fading.h` the estimate of noiseless pilots."""
    stats = link.stats
    stream = link.stream
    fading = link.fading
    seed_stream(stream, buffers.key, buffers.first_tile + tile)
    compute_channel_moments(stats, link.states, tile, stream, fading)
    draw_fading(stats, stream, fading)
    set_codewords(link.layout, link.sent[tile], link.x)
    for r in range(stats.n_r):
        store(multiply_row(fading.h, r, link.x), link.signal, r)
        store(draw_normal(stream), link.noise, r)
    if len(stats.estimated_matrices):
        for lane in range(LANES):
            insert_matrix(stats.estimated_matrices[int(link.states[tile, 0, lane])], lane, fading.h)
    if stats.csi_error:
        add_csi_error(stats, stream, fading)
    for t in range(len(buffers.pilot_error)):
        for r in range(stats.n_r):
            store(stats.pilot_noise * draw_normal(stream), buffers.pilot_error, t, r)


@kernel
def count_errors(
    link: LinkBuffers,
    buffers: MonteCarloBuffers,
    symbol_count: int,
    sigmas: Floats,
    metric: Any,
    sums: Floats,
) -> None:
    """Add each symbol's error count, and its square, to `sums` (len(sigmas), 2).

    `sigmas` are noise amplitudes in descending order.
    """
    stats = link.stats
    receiver = link.receiver
    h = link.fading.h
    has_csi_error = has_estimation_error(stats) or len(stats.estimated_matrices) > 0
    for tile in range(len(link.sent)):
        _transmit_tile(link, buffers, tile)
        sent = load(link.sent, tile)
        for point, sigma in enumerate(sigmas):
            for r in range(stats.n_r):
                store(fma(sigma, load(link.noise, r), load(link.signal, r)), receiver.y, r)
                for t in range(len(buffers.pilot_error)):
                    estimate = fma(sigma, load(buffers.pilot_error, t, r), load(h, t, r))
                    store(estimate, buffers.h_estimate, t, r)
            detect_tile(link.layout, buffers.h_estimate if stats.pilot_noise else h, receiver)
            error_counts = buffers.error_counts
            store(count_decision_errors(metric, sent, load(receiver.decision)), error_counts)
            total = square_total = 0.0
            is_error_free = True
            for lane in range(min(LANES, symbol_count - tile * LANES)):
                total += error_counts[lane]
                square_total += error_counts[lane] ** 2
                is_error_free &= receiver.decision[lane] == link.sent[tile, lane]
            sums[point, 0] += total
            sums[point, 1] += square_total
            # With the true H, a word's decision region is convex and contains Hx, so less noise
            # causes no error. That needs the whole word correct, not only the counted bits.
            if is_error_free and not has_csi_error:
                break


@kernel
def draw_symbols(
    link: LinkBuffers,
    buffers: MonteCarloBuffers,
    scratch: Floats,
    h: Complexes,
    pilot_error: Complexes,
    signal_and_noise: Complexes,
) -> None:
    """Export the same draws as `count_errors` makes, for other detectors.

    `signal_and_noise` is (2, n, n_r), and `scratch` (2, n_r, 2) holds one tile of it.
    """
    fading = link.fading
    for tile in range(len(link.sent)):
        _transmit_tile(link, buffers, tile)
        for r in range(link.stats.n_r):
            store(load(link.signal, r), scratch, 0, r)
            store(load(link.noise, r), scratch, 1, r)
        for columns in (fading.h, buffers.pilot_error, scratch):
            transform_columns(buffers.rx_eigenvectors, columns, fading.scratch)
        for lane in range(min(LANES, len(h) - tile * LANES)):
            n = tile * LANES + lane
            extract_matrix(fading.h, lane, h[n])
            extract_matrix(scratch, lane, signal_and_noise[:, n].T)
            if len(pilot_error):
                extract_matrix(buffers.pilot_error, lane, pilot_error[n])
