"""Interpolate the SNR at which a curve that is known at a few SNRs crosses an error rate.

Against dB, ln(rate) is nearly straight in fading, and ln(-ln rate) in white noise. The crossing is
interpolated on whichever scale the neighbouring points show to bend less, and that bend gives the
interpolation error.

On a coarse grid the neighbours say little, so the error approaches a proven bracket. A pair's
error probability is a mixture of terms exp(-a·E_s/N_0), so ln(rate) is convex in the linear SNR.
It therefore lies below its chord in that scale, and above the extension of each neighbouring chord.
Left of the first point, the rate's upper bound at no SNR serves as the neighbour.
"""

import math
from typing import NamedTuple

import numpy as np

from .._utils.validation import Floats

_COARSE_STEP_DB = 6.0  # from this step up, the bracket alone gives the error
_FINE_STEP_DB = 2.5
# The largest standard errors of interpolation that keep a crossing within about 0.3 dB. On a fine
# grid, a real curve bends far less than the bracket allows.
_FINE_TOLERANCE_DB = 0.6
_BEND_TOLERANCE_DB = 0.25
_BRACKET_TOLERANCE_DB = 0.3 / math.sqrt(3)


class Crossing(NamedTuple):
    snr_db: float
    noise_db: float  # the standard error that the points' own errors cause
    grid_db: float  # the standard error of the interpolation
    is_grid_too_coarse: bool


def interpolate_crossing(
    k: int, snr_db: Floats, rate: Floats, stderr: Floats, target: float, max_rate: float
) -> Crossing:
    """Return the crossing between points k and k + 1 of a curve whose SNRs ascend."""
    log_rate = np.log(rate / target)
    rel_errors = stderr / rate
    log_max = math.log(max_rate / target)
    depth = -np.log(np.maximum(1 - log_rate / log_max, 1e-3))
    bend_db, value = min(_interpolate(k, snr_db, level) for level in (log_rate, depth))
    step = snr_db[k + 1] - snr_db[k]
    fraction = (value - snr_db[k]) / step
    # Points may share their draws, so their errors may add up.
    log_error = rel_errors[k : k + 2] @ [1 - fraction, fraction]
    noise_db = log_error * step / (log_rate[k] - log_rate[k + 1])
    low, high = _bracket_crossing(k, snr_db, log_rate, rel_errors, log_max)
    value = min(max(value, low), high)
    bracket_db = max(value - low, high - value) / math.sqrt(3)  # as if uniform, on the longer side
    neighbour_count = (k > 0) + (k + 2 < len(snr_db))
    unseen_db = bracket_db * (step / _COARSE_STEP_DB) ** neighbour_count
    grid_db = min(bracket_db, math.hypot(bend_db, unseen_db))
    if step <= _FINE_STEP_DB:
        tolerance_db = _FINE_TOLERANCE_DB
    else:
        tolerance_db = _BEND_TOLERANCE_DB if grid_db < bracket_db else _BRACKET_TOLERANCE_DB
    is_too_coarse = bool(grid_db > max(tolerance_db, noise_db))
    return Crossing(float(value), float(noise_db), float(grid_db), is_too_coarse)


def _interpolate(k: int, snr_db: Floats, level: Floats) -> tuple[float, float]:
    """Return the error that the bend of `level` suggests, and where its chord crosses 0."""
    step = snr_db[k + 1] - snr_db[k]
    slopes = np.diff(level) / np.diff(snr_db)
    fraction = level[k] / (level[k] - level[k + 1])
    bends = (np.diff(slopes) / (snr_db[2:] - snr_db[:-2]))[max(k - 1, 0) : k + 1]
    bend_db = abs(bends).max(initial=0) * fraction * (1 - fraction) * step**2 / -slopes[k]
    return bend_db, snr_db[k] + fraction * step


def _bracket_crossing(
    k: int, snr_db: Floats, logs: Floats, errors: Floats, log_max: float
) -> tuple[float, float]:
    """The least and the greatest SNR in dB at which a convex curve can cross 0."""
    linear = 10 ** ((snr_db - snr_db[k]) / 10)
    chords = np.diff(logs) / np.diff(linear)
    slack = (errors[:-1] + errors[1:]) / np.diff(linear)
    low, high = 1.0, 1 - logs[k] / chords[k]
    if k == 0 and log_max > logs[0]:
        low = min(1 + logs[0] / (log_max - logs[0]), high)
    for side, point, sign in ((k - 1, k, -1), (k + 1, k + 1, 1)):
        if not 0 <= side < len(chords):
            continue
        slope = chords[side] + sign * slack[side]
        if sign * (slope - chords[k]) < -2 * (slack[k] + slack[side]):
            return snr_db[k], snr_db[k + 1]  # not convex, as an imperfect receiver's may be
        if slope < 0:
            low = max(low, min(linear[point] - logs[point] / slope, high))
    return snr_db[k] + 10 * math.log10(low), snr_db[k] + 10 * math.log10(high)
