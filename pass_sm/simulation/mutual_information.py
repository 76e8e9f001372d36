"""Mutual information, the rate that an ideal code can carry."""

import functools
import math
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._utils.validation import Floats, check_integer, make_read_only
from ..channel import Channel
from ..channel.link import bind_channel
from ..codebook import Scheme
from ..detector.soft import compute_equivocation
from ..results.curve import MONTE_CARLO
from ..results.diagnostics import warn_of_path_loss
from ..results.estimate import SampleStatistics
from .monte_carlo import Measurement, MonteCarloSampler, SymbolSequence, estimate_symbol_ns
from .options import Options
from .simulate import run_sweeps
from .sweep import Selector, Sweep


@dataclass(frozen=True, eq=False)
class Information:
    """Mutual information against SNR, in the order in which the SNRs were asked for."""

    scheme: Scheme
    channel: Channel
    snr_db: Floats
    bits: Floats
    """I(x; y | H) in bits per channel use."""
    stderr: Floats
    """Its standard error. It is at least 1 / symbols, for errors too rare to have been drawn."""


def mutual_information(
    scheme: Scheme,
    channel: Channel,
    snr_db: ArrayLike,
    *,
    seed: int = 0,
    symbols: int = 10_000,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Information:
    """The rate that an ideal code can carry with equally likely codewords and a known H.

    ``I = η - E log2 Σ_k exp((‖n‖² - ‖y - Hx_k‖²) / N_0)``, averaged over `symbols` draws of the
    position, the fading, the word and the noise. All SNRs share those draws.

    Args:
        scheme: Any scheme up to η = 20.
        channel: Any channel whose receiver knows H exactly.
        snr_db: Transmit E_s/N_0, one value or many.
        seed: As for `simulate`.
        symbols: The number of draws.
        executor: As for `simulate`.
        progress: As for `simulate`.

    Returns:
        `Information`, with the bits per channel use and their standard error at each SNR.

    >>> from pass_sm import SM, Rayleigh
    >>> mutual_information(SM(1, 4, 4), Rayleigh(), 40).bits.round(3)
    array([4.])
    """
    symbols = check_integer("symbols", symbols, 2, 10**12)
    options = Options(seed, None, symbols, executor=executor, progress=progress)
    link = bind_channel(scheme, channel)
    link.require_perfect_csi("mutual_information", "it assumes that H is known")
    selector = Selector({MONTE_CARLO: _EquivocationSampler(link, options)})
    sweep = Sweep(link, snr_db, options, selector)
    run_sweeps([sweep], options)
    warn_of_path_loss([(link, sweep.snr_db)])
    statistics = [sweep.points[number].statistics for number in sweep.point_order]
    lost_bits, rel_error = np.array([(point.mean, point.rel_error) for point in statistics]).T
    columns = sweep.snr_db, scheme.eta - lost_bits, np.maximum(lost_bits * rel_error, 1 / symbols)
    return Information(scheme, channel, *map(make_read_only, columns))


class _EquivocationSampler(MonteCarloSampler):
    def create_measurement(self, snr_db: Floats) -> tuple[Measurement, float]:
        symbol_ns = estimate_symbol_ns(self.link, len(snr_db))
        symbol_ns += len(snr_db) * 2**self.link.scheme.eta
        return functools.partial(_measure_equivocation, self.symbols, snr_db), symbol_ns


def _measure_equivocation(
    symbols: SymbolSequence, snr_db: Floats, n: int, start: int
) -> list[SampleStatistics]:
    """Measure -log2 P(sent word | y) of `n` symbols, at each SNR."""
    statistics = [SampleStatistics()] * len(snr_db)
    for sent, h, _, signal, noise in symbols.iter_batches(start, n):
        for index, snr in enumerate(10 ** (snr_db / 10)):
            y = signal + noise / math.sqrt(snr)
            bits = compute_equivocation(symbols.link.scheme, sent, y, h, snr) / math.log(2)
            statistics[index] += SampleStatistics.from_samples(bits, len(sent), len(sent))
    return statistics
