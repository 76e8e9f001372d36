"""`simulate`, and the main loop that computes every curve."""

import concurrent.futures
import contextlib
from collections.abc import Sequence
from concurrent.futures import Executor

from numpy.typing import ArrayLike

from .._utils.files import PathLike, ensure_directory
from .._utils.validation import check_snr
from ..channel import Channel
from ..channel.link import Link, bind_channel
from ..codebook.base import BITS, MAX_MONTE_CARLO_ETA, ErrorSpec, Scheme
from ..results.curve import Curve
from ..results.diagnostics import warn_if_imprecise
from .checkpoint import Checkpoint
from .executor import JobRunner, open_session, open_thread_pool
from .monte_carlo import ErrorCountingSampler
from .options import MAX_SYMBOLS, CustomDetector, Options
from .selection import create_selector
from .sweep import Sweep

_MAX_CONCURRENT_CURVES = (
    16  # enough jobs in flight for a cluster, few enough to finish curves early
)


def run_sweep(sweep: Sweep, runner: JobRunner, checkpoint: Checkpoint) -> None:
    """Submit rounds of jobs until every SNR point meets the stopping rule."""
    if sweep.round_index == 0:  # otherwise it was resumed
        sweep.selector.select_samplers(sweep, runner)  # the pilot run is here
    pending = sweep.list_pending_points()
    while pending:
        jobs = sweep.create_jobs(pending, runner)
        updated = sweep.merge_results(jobs, runner.run_jobs(jobs))
        sweep.apply_fallbacks(updated)  # every later change of sampler is decided here
        sweep.round_index += 1
        checkpoint.save_if_due()
        runner.report_progress(sweep.estimate_progress())
        pending = sweep.list_pending_points()
    checkpoint.save()


def simulate(
    scheme: Scheme,
    channel: Channel,
    snr_db: ArrayLike,
    seed: int = 0,
    rel_error: float | None = 0.05,
    max_symbols: int = MAX_SYMBOLS,
    method: str = "auto",
    executor: Executor | None = None,
    *,
    detector: str | CustomDetector = "ml",
    list_size: int | None = None,
    errors: ErrorSpec = BITS,
    min_ber: float | None = None,
    results: PathLike | None = None,
    progress: bool | None = None,
) -> Curve:
    """Estimate the BER of ``y = √E_s·Hx + n`` at each SNR.

    The same arguments give the same numbers on any number of threads and on any executor.
    The points of one curve may share their draws, so their errors can be correlated.

    Args:
        scheme: Any scheme up to η = 20. Your own detector goes up to 62, and the searches of QSM
            by branch as far as in `detect`.
        channel: A `Room`, `Rayleigh`, `Rician`, `Measured` or `Drawn`.
        snr_db: Transmit E_s/N_0, one value or many, in any order.
        seed: An integer from 0 to 2**64 - 1.
        rel_error: Stop a point once its standard error is this fraction of its BER.
            None runs `max_symbols`.
        max_symbols: Stop a point here in any case. With no errors it is then an upper limit.
            If it is an estimate that misses `rel_error`, there is a `PrecisionWarning`.
            Past the SNRs at which errors can be counted, a point with none may stop at 1 % of
            this, with a higher limit. With `min_ber`, or with no `rel_error`, it never does.
        method: ``"monte-carlo"`` counts errors. ``"importance"`` is importance sampling,
            which needs ML detection and a built-in channel. ``"auto"`` picks the quicker valid one
            for each point, from a short pilot run that is then discarded.
        executor: Any `concurrent.futures.Executor`. None is one thread for each core.
        detector: Any method of `detect`, or your own function ``f(y, h, n0)``. It gets y of shape
            (n, n_r), H as the receiver knows it, of shape (n, n_r, n_t), and the noise variance,
            with E_s = 1. It returns n word numbers. Several threads may call it at once. Where
            errors are counted, all detectors meet the same symbols for the same seed.
        list_size: For ``detector="list"``.
        errors: The rate that `ber` then holds. ``"bits"`` is the BER. ``"words"`` counts a wrong
            word once, as a symbol error rate does. One or several keys of ``scheme.bit_fields``
            give the wrong bits of those fields over their bits.
        min_ber: Stop a point, as an upper limit, once it is known to lie below this.
        results: A directory that keeps the work as it is done. The same call resumes from it.
        progress: None shows a bar after two seconds, in a terminal or a notebook.

    Returns:
        A `Curve`, with the rate, its standard error and the method at each SNR.

    >>> from pass_sm import QSM, Room
    >>> curve = simulate(QSM(4, 8, 4), Room(), [80, 92, 94])
    >>> curve.method.tolist()
    ['monte-carlo', 'importance', 'importance']
    >>> 92 < curve.snr_at(1e-5) < 93
    True
    """
    options = Options(
        seed=seed,
        rel_error=rel_error,
        max_symbols=max_symbols,
        method=method,
        detector=detector,
        list_size=list_size,
        errors=errors,
        min_ber=min_ber,
        executor=executor,
        results=results,
        progress=progress,
    )
    link = bind_channel(scheme, channel, MAX_MONTE_CARLO_ETA)
    curves = compute_curves([create_ber_sweep(link, snr_db, options)], options)
    warn_if_imprecise(curves)
    return curves[0]


def create_ber_sweep(
    link: Link, snr_db: ArrayLike, options: Options, is_rare: bool = False
) -> Sweep:
    """Return the sweep of `simulate`. If errors are known to be rare, it skips the pilot run."""
    snr_db = check_snr(snr_db)
    counting = ErrorCountingSampler(link, options)
    return Sweep(
        link,
        snr_db,
        options,
        create_selector(counting, snr_db.max(), options, is_rare),
        method=options.method,
        detector=options.detector_name,
        list_size=counting.list_size,
    )


def compute_curves(sweeps: Sequence[Sweep], options: Options) -> list[Curve]:
    run_sweeps(sweeps, options)
    return [sweep.to_curve() for sweep in sweeps]


def run_sweeps(sweeps: Sequence[Sweep], options: Options) -> None:
    """Run one loop for each sweep, all on one executor. Every sweep is checked before any runs."""
    directory = None if options.results is None else ensure_directory("results", options.results)
    with open_session(options.executor, options.progress) as session:
        tasks = []
        for sweep in sweeps:
            runner = JobRunner(session, sweep.user_code, len(sweep.points), 1 / len(sweeps))
            tasks.append((sweep, runner, Checkpoint(directory, sweep)))
            if sweep.round_index:
                runner.report_progress(sweep.estimate_progress())
        session.bar.initial = session.bar.n  # resumed work took no time
        if len(tasks) == 1:
            _run_and_save_on_error(*tasks[0])
            return
        with open_thread_pool(_MAX_CONCURRENT_CURVES) as pool:
            futures = [pool.submit(_run_and_save_on_error, *task) for task in tasks]
            for future in concurrent.futures.as_completed(futures):
                future.result()


def _run_and_save_on_error(sweep: Sweep, runner: JobRunner, checkpoint: Checkpoint) -> None:
    try:
        run_sweep(sweep, runner, checkpoint)
    except Exception:  # it comes between rounds, whereas Ctrl-C may come in the middle of one
        with contextlib.suppress(OSError):
            checkpoint.save()
        raise
