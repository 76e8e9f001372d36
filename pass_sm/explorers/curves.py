"""The explorers' calls of the library: their work limits, their cache and their source code.

A call that is estimated to be too slow is rejected, and one whose result is no longer needed is
cancelled. No call issues a `PrecisionWarning`, since the plots mark imprecise points.
"""

import inspect
import re
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from .. import (
    SM,
    Channel,
    Curve,
    Estimate,
    PrecisionWarning,
    Scheme,
    complexity,
    feasible_schemes,
    required_snr,
    simulate,
    union_bound,
)
from .._utils.hashing import Value
from ..bound import compute_shared_bound
from ..channel.base import compute_statistics
from ..channel.link import bind_channel
from ..codebook.base import MAX_ETA
from ..formatting import find_crossing
from ..optimise.required_snr import SEARCH_LIMIT_DB
from ..paper.experiment import PANELS
from ..plots.curves import is_bound
from ..results.curve import IMPORTANCE, MONTE_CARLO
from ..simulation.executor import count_cores
from ..simulation.options import Options
from ..simulation.simulate import compute_curves, create_ber_sweep

Arguments = dict[str, Any]
Curves = dict[str, Curve]  # by label
Function = Callable[..., Any]

NINE_BIT_SCHEMES = PANELS["b"]
PAPER_ROOM_SIZE = 20  # metres. The position sliders are scaled from this size to the room's
TARGET_BER = 1e-5
MONTE_CARLO_TARGET_BER = 1e-3  # for a custom channel or near a floor, TARGET_BER takes minutes
REL_ERROR = 0.2
MAX_M = 4096
MAX_OPERATIONS = 8e6  # a few seconds
TIMEOUT_SECONDS = 20  # for a slow computer, or an operation count that was underestimated
IMPORT_STATEMENT = "import pass_sm as ps"
_SWEEP_EXTENSION_DB = 16  # a multiple of the step of every sweep
_MIN_FLOOR_SNR_DB = 40  # received
_MAX_SYMBOLS = 30_000
_MAX_MONTE_CARLO_SYMBOLS = 300_000
_MAX_MEASURED_PAIRS = 2**24
_OPERATIONS_PER_CHANNEL_ENTRY = 1000  # the equivalent cost of one entry of H over a whole curve

current_executor: ContextVar[Executor | None] = ContextVar("current_executor", default=None)
is_omitted = ContextVar("is_omitted", default=False)  # true in a state that a page does not hold


def get_arguments(value: Value) -> Arguments:
    """Return the dataclass fields of a scheme or a channel. A custom channel may have none."""
    return value._get_arguments()


def count_antennas(scheme: Scheme, channel: Channel) -> int:
    """Return N_r. A custom channel need not have the attribute `n_r`."""
    return np.shape(channel.sample(scheme, 1, 0))[-2] if channel.is_drawn else channel.n_r


def check_link(scheme: Scheme, channel: Channel) -> None:
    """Raise `ValueError` if `scheme` does not fit `channel`. It is faster than `bind_channel`."""
    if not channel.is_drawn:
        compute_statistics(scheme, channel)
        return
    shape = np.shape(channel.sample(scheme, 1, 0))
    if shape[-1:] != (scheme.n_t,):
        raise ValueError(
            f"channel.sample must return shape (n, n_r, {scheme.n_t}) for {scheme!r}, got {shape}"
        )


def replace_arguments(channel: Channel, **values: Any) -> Any:
    """Return `channel` with `values` replaced. Ignore names that are not among its arguments."""
    arguments = get_arguments(channel)
    changes = {name: value for name, value in values.items() if arguments.get(name, value) != value}
    return replace(channel, **changes) if changes else channel


def with_perfect_csi(channel: Channel) -> Any:
    """Remove the estimation error, for the optimisers and mutual information."""
    return replace_arguments(channel, csi_error=0, pilot_energy=None)


# Source code for "Copy Python"


def format_expression(value: Any) -> str:
    """Return an expression for `value`. Arrays and functions refer to the user's variables."""
    expression = repr(value)
    variable = "scheme" if isinstance(value, Scheme) else "channel"
    if isinstance(value, Value):
        if not type(value).__module__.startswith("pass_sm."):  # a user-defined subclass
            return variable
        arguments = get_arguments(value)
        references = {
            name: f"{variable}.{name}"
            for name, argument in arguments.items()
            if isinstance(argument, np.ndarray) or callable(argument)
        }
        if references:
            keywords = (
                f"{name}={references.get(name) or repr(arguments[name])}" for name in arguments
            )
            expression = f"{type(value).__name__}({', '.join(keywords)})"
        expression = f"ps.{expression}"
    return re.sub("=(-?inf)", r'=float("\1")', expression)


def format_call(function: Function, *args: Any, **options: Any) -> str:
    """Format a call of a public function, and omit the options that equal their defaults."""
    parameters = inspect.signature(function).parameters
    keywords = (
        f"{name}={value!r}" for name, value in options.items() if value != parameters[name].default
    )
    return f"ps.{function.__name__}({', '.join([*map(format_expression, args), *keywords])})"


def format_curve_call(curve: Curve, **options: Any) -> str:
    """Format the call that reproduces `curve`."""
    first, *rest = map(int, curve.snr_db)
    snr_db = range(first, rest[-1] + 1, rest[0] - first) if rest else first
    function = union_bound if is_bound(curve) else simulate
    options = {**curve.settings, **options}
    return format_call(function, curve.scheme, curve.channel, snr_db, seed=curve.seed, **options)


def format_dict(variable: str, expressions: Mapping[Any, str]) -> str:
    """Format the assignment of a dict to `variable`, with one item on each line."""
    items = "".join(f"    {key!r}: {expression},\n" for key, expression in expressions.items())
    return f"{variable} = {{\n{items}}}"


def build_plot_code(*statements: str) -> list[str]:
    """Add the imports and the ``plt.show()`` that plotting statements need in a script."""
    return [
        "import matplotlib.pyplot as plt",
        IMPORT_STATEMENT,
        "from pass_sm import plots",
        *statements,
        "plt.show()",
    ]


def build_ber_code(curves: Curves) -> list[str]:
    """Return the code that computes and plots `curves`."""
    code = format_dict("curves", {name: format_curve_call(curve) for name, curve in curves.items()})
    if any(is_bound(curve) and curve.stderr.any() for curve in curves.values()):
        code = f"# Here the bound takes draws of its own, so it differs within its error.\n{code}"
    return build_plot_code(code, "plots.ber(curves)")


# Work limits and cancellation


class TooSlowError(Exception):
    """A computation exceeds `MAX_OPERATIONS` or `TIMEOUT_SECONDS`."""


class StaleViewError(Exception):
    """The sliders have changed since the computation of a view started."""


class ViewUnavailableError(Exception):
    """A notice replaces the view. The arguments are its text and the lines for "Copy Python"."""


def check_workload(
    schemes: Sequence[Scheme], channel: Channel, curves_per_scheme: float = 1
) -> None:
    """Raise an error if simulating `schemes` on `channel` would take too long for a slider."""
    operations = 0.0
    for scheme in schemes:
        n_r = count_antennas(scheme, channel)
        operations += (
            _OPERATIONS_PER_CHANNEL_ENTRY * n_r * scheme.n_t  # to draw H
            + complexity(scheme, n_r, "ml").total  # to detect
            + complexity(scheme, n_r, "exhaustive").total  # to weight every other codeword
        )
    if curves_per_scheme * operations > MAX_OPERATIONS:
        raise TooSlowError("This is too much work for a slider.")


@contextmanager
def show_code_if_too_slow(*code: str) -> Iterator[None]:
    """Convert a `TooSlowError` or an omitted state to a notice that offers `code` to run."""
    try:
        if is_omitted.get():
            raise TooSlowError("This page does not hold this setting.")
        yield
    except TooSlowError as error:
        message = f"{error} Copy Python gives the call."
        raise ViewUnavailableError(message, [IMPORT_STATEMENT, *code]) from None


class CancellableExecutor(ThreadPoolExecutor):
    """A thread pool whose jobs fail once `is_stale` returns true or the timeout has expired."""

    def __init__(self, is_stale: Callable[[], bool]) -> None:
        super().__init__(count_cores())
        self.is_stale = is_stale
        self.deadline = time.monotonic() + TIMEOUT_SECONDS

    def raise_if_cancelled(self) -> None:
        if self.is_stale():
            raise StaleViewError
        if time.monotonic() > self.deadline:
            raise TooSlowError(f"This was stopped after {TIMEOUT_SECONDS} s.")

    def submit(self, function: Function, /, *args: Any, **kwargs: Any) -> Future[Any]:
        def run_job() -> Any:
            self.raise_if_cancelled()
            return function(*args, **kwargs)

        self.raise_if_cancelled()
        return super().submit(run_job)


@contextmanager
def cancel_when(is_stale: Callable[[], bool]) -> Iterator[None]:
    """Run the library calls in this context on a `CancellableExecutor`."""
    with CancellableExecutor(is_stale) as executor, current_executor.set(executor):
        executor.raise_if_cancelled()
        yield


# Library calls


def call_quietly(function: Function, *args: Any, **options: Any) -> Any:
    """Call `function` with no progress bar, and no warning about precision or path loss."""
    # Unlike catch_warnings, a filter on this module does not affect other threads' warnings.
    warnings.filterwarnings("ignore", category=PrecisionWarning, module=re.escape(__name__))
    warnings.filterwarnings("ignore", "snr_db counts before", module=re.escape(__name__))
    return function(*args, progress=False, **options)


@lru_cache(maxsize=2048)
def compute_cached(
    function: Function, scheme: Scheme, channel: Channel, points: Any, **options: Any
) -> Any:
    """Call `function` within the work limits. `points` is its SNRs, or its target BER."""
    if scheme.eta > MAX_ETA:
        message = f"There is no curve, since simulate() stops at η = {MAX_ETA}."
        raise ViewUnavailableError(message, [])
    has_bound = function is _simulate_with_shared_bound
    call = format_call(simulate if has_bound else function, scheme, channel, points, **options)
    code = [f"found = {call}", "print(found)"]
    if has_bound:
        code.append(f"print({format_call(union_bound, scheme, channel, points)})")
    with show_code_if_too_slow(*code):
        check_workload([scheme], channel)
        executor = current_executor.get()
        return call_quietly(function, scheme, channel, points, executor=executor, **options)


def get_ranking_ber(channel: Channel, ber: float) -> float:
    """Return the BER at which to rank many schemes: `ber`, unless that would be too slow."""
    return max(ber, MONTE_CARLO_TARGET_BER) if channel.is_drawn or channel.csi_error else ber


def _get_default_options(scheme: Scheme, channel: Channel, ber: float = TARGET_BER) -> Arguments:
    # The first point below `ber` must converge, and it is lower with more antennas.
    decade_count = 2 if count_antennas(scheme, channel) <= 4 else 5
    min_ber = float(f"{min(ber, TARGET_BER) / 10**decade_count:.0e}")
    options = Arguments(rel_error=REL_ERROR, max_symbols=_MAX_SYMBOLS, min_ber=min_ber)
    # Importance sampling visits every pair of codewords for each measured matrix.
    matrix_count = len(get_arguments(channel).get("matrices", ()))
    if matrix_count * 4**scheme.eta > _MAX_MEASURED_PAIRS:
        options.update(method=MONTE_CARLO, max_symbols=_MAX_MONTE_CARLO_SYMBOLS)
    if channel.is_drawn:
        options.update(max_symbols=_MAX_MONTE_CARLO_SYMBOLS)
    return options


def simulate_curve(
    scheme: Scheme, channel: Channel, snr_db: Sequence[int], **options: Any
) -> Curve:
    """Simulate a BER curve, by default with a precision that is low enough for a slider."""
    options = _get_default_options(scheme, channel) | options
    return compute_cached(simulate, scheme, channel, snr_db, **options)


def has_error_floor(curve: Curve) -> bool:
    """Return whether the BER falls by less than a factor of 3 over the last two SNR steps."""
    is_flat = len(curve.ber) > 2 and curve.ber[-1] > curve.ber[-3] / 3
    return is_flat and not curve.upper_limit[-3:].any()


def _compute_to_target(
    function: Function, scheme: Scheme, channel: Channel, sweep: range, ber: float, **options: Any
) -> Any:
    """Call `function`, and extend `sweep` until the BER crosses `ber` or has a floor."""
    while True:
        result = compute_cached(function, scheme, channel, sweep, **options)
        curve = result if isinstance(result, Curve) else result[0]
        if curve.ber[0] < ber or curve.upper_limit[0]:
            sweep = range(sweep.start - _SWEEP_EXTENSION_DB, sweep.stop, sweep.step)
            continue
        # A large constellation is also flat, until the noise is below its minimum distance.
        has_floor = has_error_floor(curve) and curve.received_snr_db[-1] > _MIN_FLOOR_SNR_DB
        if curve.ber[-1] < ber or curve.upper_limit[-1] or has_floor:
            return result
        if sweep.stop + _SWEEP_EXTENSION_DB + channel.mean_gain_db(scheme) > SEARCH_LIMIT_DB:
            return result
        sweep = range(sweep.start, sweep.stop + _SWEEP_EXTENSION_DB, sweep.step)


def simulate_to_target(
    scheme: Scheme, channel: Channel, sweep: range, ber: float, **options: Any
) -> Curve:
    """Simulate a BER curve over `sweep`, and beyond it if `ber` is not reached there."""
    options = _get_default_options(scheme, channel, ber) | options
    return _compute_to_target(simulate, scheme, channel, sweep, ber, **options)


def refine_crossing(curve: Curve, ber: float) -> Estimate:
    """Search for the SNR at `ber` to about 0.1 dB. Interpolating `curve` gives about 0.4 dB."""
    if IMPORTANCE not in curve.method:  # a Monte Carlo search would take too long
        return find_crossing(curve, ber)
    try:
        return compute_cached(
            required_snr, curve.scheme, curve.channel, ber, rel_error=0.07, max_symbols=_MAX_SYMBOLS
        )
    except ValueError:  # the search failed, as it does close to an error floor
        return find_crossing(curve, ber)


def _simulate_with_shared_bound(
    scheme: Scheme, channel: Channel, snr_db: range, **keywords: Any
) -> list[Curve]:
    options = Options(**keywords)
    sweep = create_ber_sweep(bind_channel(scheme, channel), snr_db, options)
    return [*compute_curves([sweep], options), compute_shared_bound(sweep)]


def simulate_with_bound(
    scheme: Scheme, channel: Channel, sweep: range, ber: float, n_gc: int = 20, **options: Any
) -> Curves:
    """Return a BER curve and its union bound. Shared draws, where possible, keep them ordered."""
    options = _get_default_options(scheme, channel, ber) | options
    if "method" not in options:
        curve, bound = _compute_to_target(
            _simulate_with_shared_bound, scheme, channel, sweep, ber, **options
        )
    else:
        curve = simulate_to_target(scheme, channel, sweep, ber, **options)
        bound = None
    if not bound or n_gc != bound.settings["n_gc"]:
        bound = compute_cached(
            union_bound,
            scheme,
            channel,
            tuple(curve.snr_db.tolist()),
            n_gc=n_gc,
            rel_error=options["rel_error"],
            max_symbols=_MAX_SYMBOLS,
        )
    return {scheme.name: curve, "Union bound": bound}


def find_best_gsm(sm: SM, channel: Channel, sweep: range, ber: float) -> Scheme | None:
    """Return the GSM with the array and rate of `sm` that has the lowest BER in a short search."""
    candidates = [
        scheme
        for scheme in feasible_schemes(sm.eta, sm.n_wg, sm.n_p, MAX_M)
        if scheme.n_t == sm.n_t and 1 < getattr(scheme, "n_a", 1) < scheme.n_t
    ]
    if not candidates:
        return None
    call = f"ps.design({sm.eta}, {sm.n_wg}, {sm.n_p}, channel={format_expression(channel)})"
    with show_code_if_too_slow(f"found = {call}"):
        check_workload(candidates, channel, curves_per_scheme=0.08)

    def rank(schemes: list[Scheme], reference: Scheme, ber: float, **options: Any) -> list[Scheme]:
        """Sort `schemes` by their BER at the SNR where `reference` is nearest to `ber`."""
        curve = simulate_to_target(reference, channel, sweep, ber)
        snr_db = int(curve.snr_db[np.argmin(abs(np.log(curve.ber / ber)))])
        return sorted(
            schemes, key=lambda scheme: simulate_curve(scheme, channel, (snr_db,), **options).ber[0]
        )

    shortlist = rank(candidates, sm, ber=1e-2, rel_error=0.15, method=MONTE_CARLO)[:5]
    return rank(shortlist, shortlist[0], get_ranking_ber(channel, ber), rel_error=0.12)[0]
