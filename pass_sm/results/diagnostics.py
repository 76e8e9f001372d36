"""Warnings about finished results. They never change a number."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import erfc

from .._kernels.layout import compute_noiseless_signals
from .._utils.validation import Floats, warn
from ..channel import Channel, Measured
from ..channel.link import Link
from ..codebook import Scheme
from ..codebook.base import MAX_ETA, ErrorMetric, ErrorSpec
from .curve import UNCONFIRMED, Curve, is_confirmed
from .estimate import PrecisionWarning
from .labels import format_rate_name

DOMINANT_MATRIX_COUNT = 5
_MIN_MATRICES = 32  # a smaller set is treated as fixed channels, and not as a sample
_MAX_PAIRS = 2**28
_MAX_ROWS = 2**19  # matrices × sent words
_BLOCK_SIZE = 2**19
# Received SNRs, summed over the antennas. A channel use carries about 0.05 and 0.4 bits at them.
_NO_SIGNAL_DB = -15
_WEAK_SIGNAL_DB = -5


def warn_if_imprecise(curves: Sequence[Curve]) -> None:
    """Issue at most one warning of each kind, however many curves and points it applies to."""
    warn_of_path_loss((curve._link, curve.snr_db) for curve in curves)
    warn_if_few_matrices((c.scheme, c.channel, c.errors, c.ber.min()) for c in curves)
    for curve in curves:
        if not is_confirmed(curve):
            snrs = ", ".join(f"{snr_db:g}" for snr_db in curve.snr_db[curve._unconfirmed])
            message = f"the rate of {curve.scheme!r} at {snrs} dB may be too low, and is"
            warn(f"{message} {UNCONFIRMED}", PrecisionWarning)
            break
    imprecise_points = [
        (curve.stderr[k] / curve.ber[k], curve.snr_db[k], curve)
        for curve in curves
        for k in np.flatnonzero(~(curve.converged | curve.upper_limit | curve._unconfirmed))
    ]
    if not imprecise_points:
        return
    worst_error, snr_db, curve = max(imprecise_points, key=lambda point: point[0])
    rel_error = curve.settings["rel_error"]
    max_symbols = curve.settings["max_symbols"]
    required_symbols = 2 * max_symbols * (worst_error / rel_error) ** 2
    warn(
        f"{len(imprecise_points)} of {sum(len(curve.ber) for curve in curves)} points stopped at "
        f"max_symbols = {max_symbols:,} short of rel_error = {rel_error:g}. The worst reached "
        f"{worst_error:.3g}, at {snr_db:g} dB for {curve.scheme!r}. Raise max_symbols to about "
        f"{required_symbols:.0e}, or accept a larger rel_error",
        PrecisionWarning,
    )


def warn_of_path_loss(requests: Iterable[tuple[Link, Floats]]) -> None:
    """Warn if SNRs look like those of a textbook channel, which has no path loss.

    A coded link works at a negative SNR on each antenna, so the test is on the sum over them.
    """
    for link, snr_db in requests:
        if link.gain_db > -20 or snr_db.min() + link.gain_db > _NO_SIGNAL_DB:
            continue
        total_gain_db = link.received_gain_db + 10 * np.log10(link.n_r)
        received_db = snr_db + total_gain_db
        if received_db.min() < _NO_SIGNAL_DB and received_db.max() < _WEAK_SIGNAL_DB:
            start = 5 * round(-total_gain_db / 5)
            return warn(
                f"snr_db counts before the path loss of {-link.gain_db:.0f} dB, so the receiver "
                f"gets {received_db.max():.0f} dB at most, over all its antennas. "
                f"Try range({start}, {start + 51}, 5)"
            )


def warn_if_few_matrices(results: Iterable[tuple[Scheme, Channel, ErrorSpec, float]]) -> None:
    """Warn if a rate is too low for its measured matrices to represent their channel.

    As the SNR rises, the errors concentrate in the few worst matrices. The curve is then theirs and
    falls steeply, whereas the channel has still worse matrices that the set lacks.
    """
    for scheme, channel, errors, rate in results:
        if not isinstance(channel, Measured) or channel.is_drawn:
            continue
        count = len(channel.matrices)
        # A matrix has a rate of at most 1, so a few cannot hold half of a larger total.
        if count < _MIN_MATRICES or rate * count > 2 * DOMINANT_MATRIX_COUNT:
            continue
        min_rate = estimate_min_valid_rate(scheme, channel, ErrorMetric.from_scheme(scheme, errors))
        if rate < min_rate:
            return warn(
                f"the {count:,} matrices represent their channel down to a "
                f"{format_rate_name(errors, short=True)} of about {min_rate:.0e} for {scheme!r}, "
                f"and this result reaches {rate:.1e}. There, {DOMINANT_MATRIX_COUNT} of them or "
                "fewer hold most of the errors: it is right for this set, and may be decades from "
                "its channel. Use more matrices, or a model such as Rician or Drawn",
                PrecisionWarning,
            )


def estimate_min_valid_rate(scheme: Scheme, channel: Measured, errors: ErrorMetric) -> float:
    """Return the rate at which the few worst matrices come to hold half of the errors, or 0."""
    matrix_count = len(channel.matrices)
    word_count = 2**scheme.eta
    max_sent = _MAX_PAIRS // (matrix_count * word_count)
    if scheme.eta > MAX_ETA or max_sent < channel.n_r:
        return 0.0
    sent_count = min(word_count, max_sent, _MAX_ROWS // matrix_count, 8 * _BLOCK_SIZE // word_count)
    distances, weights = _find_nearest_words(scheme, channel, errors, sent_count or 1)
    for snr_db in np.arange(-10, 120, 1.0):
        rates = (weights * erfc(np.sqrt(distances * 10 ** (snr_db / 10) / 4)) / 2).mean(axis=1)
        if np.sort(rates)[-DOMINANT_MATRIX_COUNT:].sum() > rates.sum() / 2:
            # More words would add close pairs, though a word rotated by 90° has the same ones.
            return float(rates.mean()) * min(1, 4 * weights.shape[1] / word_count)
        if rates.max() < 1e-30:  # the matrices are all alike
            break
    return 0.0


def _find_nearest_words(
    scheme: Scheme, channel: Measured, errors: ErrorMetric, sent_count: int
) -> tuple[Floats, Floats]:
    """Return, by matrix and sent word, ‖H·δ‖² to the nearest word and that word's error weight."""
    word_count = 2**scheme.eta
    scale = 10 ** (-Link(scheme, channel).gain_db / 20)
    sent = np.random.default_rng(0).permutation(word_count)[:sent_count]
    weights = errors.count_errors(sent[:, None], np.arange(word_count)) / errors.width
    penalties = np.where(weights > 0, 0, np.inf).astype(np.float32)
    step = max(1, _BLOCK_SIZE // (word_count * max(sent_count, channel.n_r)))
    distances = []
    nearest = []
    for start in range(0, len(channel.matrices), step):
        h = channel.matrices[start : start + step] * scale
        signals = compute_noiseless_signals(scheme.kernel_layout, h.reshape(-1, scheme.n_t))
        signals = signals.view(float).reshape(word_count, len(h), -1).swapaxes(0, 1)
        signals = np.ascontiguousarray(signals, np.float32)
        metrics = -2 * signals[:, sent] @ signals.swapaxes(1, 2)
        metrics += (signals**2).sum(axis=2)[:, None]
        metrics += penalties
        nearest.append(metrics.argmin(axis=2))
        differences = signals[:, sent] - np.take_along_axis(signals, nearest[-1][..., None], axis=1)
        distances.append((differences**2).sum(axis=2))
    return np.vstack(distances, dtype=float), weights[np.arange(sent_count), np.vstack(nearest)]
