"""Channel matrices, LANES at a time: their mean and standard deviation, and draws from those."""

from typing import NamedTuple

import numpy as np

from .._utils.validation import Complexes, Floats, Integers, make_read_only
from .compiler import helper, inline, kernel
from .simd import (
    LANES,
    Lanes,
    abs2,
    allocate_tiles,
    broadcast,
    draw_normal,
    draw_uniform,
    exp,
    fma,
    get_lane,
    load,
    log,
    phasor,
    set_lane,
    sqrt,
    store,
    where,
)

X, Y, AZIMUTH = range(3)  # the entries of a room's state
HEIGHT = 2  # with X and Y, the coordinates of a pinch
STATE_SIZE = 3

_NO_MATRIX = np.empty((0, 0), complex)
_NO_MATRICES = make_read_only(np.empty((0, 0, 0), complex))
_ORIGIN = 0.0, 0.0, 0.0


class Statistics(NamedTuple):
    """A channel in the one form that every kernel reads.

    A state (x, y, azimuth) and `pinches` describe a room. A state (index, 0, 0) selects one of
    `matrices`. With neither, the entries are CN(0, 1). A room's state may continue with one uniform
    number for each pinch, which is unblocked if that is below its line-of-sight probability.

    With correlation, H = U·(mean + diag(std)·W·L), where R_r = U·diag(λ)·Uᴴ and R_t = Lᴴ·L.
    The noise is white, so a receiver that knows H decides the same without U. The rows of H·δ
    are then independent, with variances scatter²·λ_r·δᴴ·R_t·δ.
    """

    n_r: int
    n_t: int
    is_varying: bool  # whether the mean and the deviation change from symbol to symbol
    csi_error: float
    matrices: Complexes = _NO_MATRICES
    pinches: Floats = np.empty((0, 3))  # x, y, height above the UE
    antenna_offsets: Floats = np.empty(0)  # along the receive array
    wavelength: float = 1.0
    n_g: float = 1.0
    path_loss_exponent: float = 2.0
    attenuation: float = 0.0  # of the amplitude in a waveguide, in nepers per metre
    room_size: tuple[float, float] = (0.0, 0.0)  # of the room, along x and y
    max_shift: float = 0.0  # the maximum displacement of pinches that follow the UE
    los: float = 0.0  # √(K / (K + 1))
    scatter: float = 1.0  # √(1 / (K + 1))
    blockage: float = 0.0
    low: tuple[float, float, float] = _ORIGIN  # a room's state is uniform from `low` to `high`
    high: tuple[float, float, float] = _ORIGIN
    rx_powers: Floats = np.empty(0)  # λ, where `matrices` holds the mean of a fading channel
    rx_eigenvectors: Complexes = _NO_MATRIX  # U, or empty
    tx_correlation: Complexes = _NO_MATRIX  # R_t, or empty
    mixing_sources: Integers = np.empty((0, 0), np.int64)  # L, from `channel.correlation`
    mixing_weights: Complexes = _NO_MATRIX
    powers: Floats = np.empty((0, 0))  # E|H[r, t]|², where it is not |mean|² + std²
    pilot_noise: float = 0.0  # the amplitude of the pilots' estimation error over that of the noise
    estimated_matrices: Complexes = _NO_MATRICES  # the receiver's `matrices`, or empty


class Fading(NamedTuple):
    """H[r, t] = mean[t, r] + std[t, r]·CN(0, 1) in every lane, before any correlation."""

    mean: Floats
    std: Floats
    h: Floats
    scratch: Floats  # one column

    @staticmethod
    def create(stats: Statistics) -> Fading:
        """Allocate the buffers, and set `std`, which only a room changes later."""
        shape = stats.n_t, stats.n_r
        std = allocate_tiles(*shape)
        std[:] = stats.scatter
        if len(stats.rx_powers):
            std *= np.sqrt(stats.rx_powers)[:, None]
        return Fading(
            mean=allocate_tiles(*shape, 2),
            std=std,
            h=allocate_tiles(*shape, 2),
            scratch=allocate_tiles(stats.n_r, 2),
        )


@inline
def insert_matrix(matrix: Complexes, lane: int, tile: Floats) -> None:
    """Copy `matrix` (n_r, n_t) into one lane of `tile` (n_t, n_r, 2)."""
    for r in range(len(matrix)):
        for t in range(matrix.shape[1]):
            set_lane(tile[t, r], lane, matrix[r, t])


@inline
def extract_matrix(tile: Floats, lane: int, matrix: Complexes) -> None:
    """Copy one lane of `tile` (n_t, n_r, 2) into `matrix` (n_r, n_t)."""
    for r in range(len(matrix)):
        for t in range(matrix.shape[1]):
            matrix[r, t] = get_lane(tile[t, r], lane)


@inline
def compute_array_axis(state: Floats) -> Lanes:
    """Return the unit vector along the receive array, as x + jy."""
    return phasor(load(state, AZIMUTH) * (0.5 / np.pi))


@inline
def compute_feed(stats: Statistics, ue_x: Lanes, rest_x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the UE's x offset from a pinch, and the pinch's phase in cycles and its gain."""
    x = rest_x + min(max(ue_x - stats.room_size[X] / 2, -stats.max_shift), stats.max_shift)
    gain = broadcast(stats.wavelength / (4 * np.pi))
    if stats.attenuation:
        gain *= exp(-stats.attenuation * x)
    return ue_x - x, x * (-stats.n_g / stats.wavelength), gain


@inline
def compute_path(
    stats: Statistics, x: Lanes, y: Lanes, height: Lanes, feed_cycles: Lanes, gain: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the amplitude and the phasor at the offset (x, y, height) from a pinch."""
    distance = sqrt(fma(x, x, fma(y, y, height * height)))
    if stats.path_loss_exponent == 2:
        amplitude = gain / distance
    else:
        amplitude = gain * exp(-0.5 * stats.path_loss_exponent * log(distance))
    return amplitude, phasor(fma(distance, -1 / stats.wavelength, feed_cycles))


@helper
def _compute_room_moments(
    stats: Statistics, state: Floats, stream: np.ndarray, fading: Fading
) -> None:
    array_axis = compute_array_axis(state)
    for t in range(stats.n_t):
        pinch = stats.pinches[t]
        dx, cycles, gain = compute_feed(stats, load(state, X), pinch[X])
        dy = load(state, Y) - pinch[Y]
        height = broadcast(pinch[HEIGHT])
        los = broadcast(stats.los)
        if stats.blockage:
            u = load(state, STATE_SIZE + t) if len(state) > STATE_SIZE else draw_uniform(stream)
            los_probability = exp(-stats.blockage * sqrt(dx * dx + dy * dy + height * height))
            los = where(u < los_probability, los, 0.0)
        for r in range(stats.n_r):
            offset = stats.antenna_offsets[r] * array_axis
            amplitude, phase = compute_path(
                stats, dx + offset.real, dy + offset.imag, height, cycles, gain
            )
            store(amplitude * los * phase, fading.mean, t, r)
            store(amplitude * stats.scatter, fading.std, t, r)


@helper
def compute_channel_moments(
    stats: Statistics, states: Floats, tile: int, stream: np.ndarray, fading: Fading
) -> None:
    """Update `fading.mean` and `fading.std` for states[tile]. Call it for tile = 0, 1, ..."""
    if tile and not stats.is_varying:
        return
    if len(stats.pinches):
        _compute_room_moments(stats, states[tile], stream, fading)
    elif len(stats.matrices):
        for lane in range(LANES):
            insert_matrix(stats.matrices[int(states[tile, 0, lane])], lane, fading.mean)


@helper
def transform_columns(matrix: Complexes, columns: Floats, scratch: Floats) -> None:
    """Multiply each of `columns` (n, n_r, 2) by `matrix` in place, unless `matrix` is empty."""
    for t in range(len(columns)):
        column = columns[t]
        for r in range(len(matrix)):
            store(load(column, r), scratch, r)
        for r in range(len(matrix)):
            total = broadcast(0j)
            for k in range(len(matrix)):
                total += load(scratch, k) * matrix[r, k]
            store(total, column, r)


@helper
def _apply_tx_correlation(sources: Integers, weights: Complexes, w: Floats) -> None:
    """Replace W by W·L. A row of `sources` starts with its target column, and ends at any -1."""
    for step in range(len(sources)):
        for r in range(w.shape[1]):
            total = broadcast(0j)
            for k, source in enumerate(sources[step]):
                if source < 0:
                    break
                weight = weights[step, k]
                term = load(w, source, r)
                total = total + term * weight if weight.imag else fma(weight.real, term, total)
            store(total, w, sources[step, 0], r)


@helper
def draw_fading(stats: Statistics, stream: np.ndarray, fading: Fading) -> None:
    """Draw `fading.h`, given `fading.mean` and `fading.std`."""
    h = fading.h
    if stats.scatter:
        for t in range(stats.n_t):
            for r in range(stats.n_r):
                store(draw_normal(stream), h, t, r)
        _apply_tx_correlation(stats.mixing_sources, stats.mixing_weights, h)
    for t in range(stats.n_t):
        for r in range(stats.n_r):
            entry = load(fading.mean, t, r)
            if stats.scatter:
                entry = fma(load(fading.std, t, r), load(h, t, r), entry)
            store(entry, h, t, r)
    if len(stats.rx_eigenvectors):
        transform_columns(stats.rx_eigenvectors, h, fading.scratch)


@inline
def has_estimation_error(stats: Statistics) -> bool:
    """Return whether the receiver detects with H plus a Gaussian error."""
    return stats.csi_error + stats.pilot_noise > 0


@inline
def compute_mean_power(stats: Statistics, fading: Fading, t: int, r: int) -> Lanes:
    """Compute E|H[r, t]|², to which `stats.csi_error` is relative."""
    if len(stats.powers):
        return broadcast(stats.powers[r, t])
    std = load(fading.std, t, r)
    return abs2(load(fading.mean, t, r)) + std * std


@inline
def compute_error_variance(stats: Statistics, mean_power: Lanes, n0: float) -> Lanes:
    """Compute the variance of the error in the estimate of an entry of H with `mean_power`."""
    return fma(stats.csi_error, mean_power, n0 * stats.pilot_noise**2)


@helper
def add_csi_error(stats: Statistics, stream: np.ndarray, fading: Fading) -> None:
    """Add an estimation error of relative power `stats.csi_error` to `fading.h`."""
    for t in range(stats.n_t):
        for r in range(stats.n_r):
            error_std = sqrt(stats.csi_error * compute_mean_power(stats, fading, t, r))
            store(fma(error_std, draw_normal(stream), load(fading.h, t, r)), fading.h, t, r)


@kernel
def sample_channel(
    stats: Statistics, states: Floats, stream: np.ndarray, fading: Fading, h: Complexes
) -> None:
    """Fill `h` (n, n_r, n_t) with one channel matrix for each state."""
    for tile in range(len(states)):
        compute_channel_moments(stats, states, tile, stream, fading)
        draw_fading(stats, stream, fading)
        for lane in range(min(LANES, len(h) - tile * LANES)):
            extract_matrix(fading.h, lane, h[tile * LANES + lane])
