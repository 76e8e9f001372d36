"""Run jobs on an executor, with a progress bar and with cancellation.

`pickle` sends a function by its name, and a lambda, a closure or a notebook's function has none
that a worker could import. So a job that holds a user's code is serialised with `cloudpickle`.
"""

import concurrent.futures
import contextlib
import functools
import pickle
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numba
from tqdm import tqdm

from .._utils.validation import get_notice_stream, is_in_notebook, warn

_POLL_SECONDS = 0.5  # waking up lets Ctrl-C in on Windows
_USE_THREADS = "Leave executor out to run on threads"


class Job(NamedTuple):
    run: Callable[[], Any]  # picklable. A sampler's job returns one result for each point
    point_indices: Sequence[int] = ()
    symbols: int = 0
    progress: float = 0.0  # the fraction of one point's work, where that is known beforehand


class InlineExecutor(Executor):
    """Runs each job at once, for callers that already use every core."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*args, **kwargs))
        return future


def count_cores() -> int:
    """Return the cores that this process may use, or NUMBA_NUM_THREADS if that is set."""
    return numba.config.NUMBA_NUM_THREADS


class _CancellationState(threading.local):
    events: tuple[threading.Event, ...] = ()  # of the thread pools that this thread works for


_cancellation = _CancellationState()


def raise_if_cancelled() -> None:
    """Stop a long task in a thread of `open_thread_pool` whose owner has exited, as on Ctrl-C."""
    if any(event.is_set() for event in _cancellation.events):
        raise CancelledError


@contextlib.contextmanager
def open_thread_pool(thread_count: int | None = None) -> Iterator[Executor]:
    """Yield a pool, by default with a thread for each core. On exit, cancel its tasks."""
    has_exited = threading.Event()
    events = *_cancellation.events, has_exited
    initializer = functools.partial(setattr, _cancellation, "events", events)
    pool = ThreadPoolExecutor(thread_count or count_cores(), initializer=initializer)
    try:
        yield pool
    finally:
        has_exited.set()
        pool.shutdown(cancel_futures=True)


def create_progress_bar(progress: bool | None) -> Any:
    """Return a bar from 0 to 1. It estimates the time left from the mean rate so far."""
    stream = get_notice_stream()
    is_interactive = is_in_notebook() or bool(stream and stream.isatty())
    # Without `disable`, tqdm follows the variable TQDM_DISABLE.
    options: dict[str, Any] = (
        {} if progress is None and is_interactive else {"disable": not progress}
    )
    return tqdm(
        total=1.0,
        desc="pass_sm",
        file=stream,
        delay=0 if progress else 2,
        leave=bool(progress) or is_in_notebook(),  # there, erasing leaves an empty box
        miniters=0,
        smoothing=0,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}",
        **options,
    )


@dataclass
class Session:
    """The executor and the progress bar that all the curves of one call share."""

    executor: Executor
    threads: Executor  # the fallback if `executor` breaks
    bar: Any
    symbol_count: int = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def is_remote(self) -> bool:
        return not isinstance(self.executor, ThreadPoolExecutor | InlineExecutor)


@contextlib.contextmanager
def open_session(executor: Executor | None, progress: bool | None) -> Iterator[Session]:
    with create_progress_bar(progress) as bar, open_thread_pool() as threads:
        yield Session(executor or threads, threads, bar)


class _JobFailure(NamedTuple):
    """A job's exception, returned as a value so that no executor can misinterpret it."""

    error: BaseException | None  # None from another process
    traceback_text: str


class JobRunner:
    """Runs the jobs of one curve, which has the share `weight` of the progress bar."""

    def __init__(
        self, session: Session, user_code: Mapping[str, object], point_count: int, weight: float
    ) -> None:
        self.session = session
        self.user_code = user_code
        self.point_count = point_count
        self.weight = weight
        self.completed_fraction = 0.0
        for name, code in user_code.items() if session.is_remote else ():
            try:
                cloudpickle.dumps(code)
            except Exception as error:
                raise TypeError(
                    f"cannot pickle {name} for the executor: {error}. Create that object inside "
                    f"the function. {_USE_THREADS}"
                ) from None

    def report_progress(self, fraction: float, symbols: int = 0) -> None:
        """Move the bar to this curve's completed `fraction`, but never backwards."""
        session = self.session
        increment = max(min(fraction, 1) - self.completed_fraction, 0)
        self.completed_fraction += increment
        session.symbol_count += symbols
        session.bar.n = min(session.bar.n + self.weight * increment, 1)
        session.bar.set_postfix_str(f"{session.symbol_count:,} symbols", refresh=False)
        session.bar.update(0)

    def run_jobs(self, jobs: Sequence[Job]) -> list[Any]:
        """Return the results of `jobs` in order. A job's exception is raised unchanged."""
        try:
            results = self._collect_results(jobs)
        except BrokenExecutor as error:
            if self.session.executor is not self.session.threads:
                self.session.executor = self.session.threads
                warn(f"the executor broke ({error}); finishing on local threads", RuntimeWarning)
            results = self._collect_results(jobs)
        except Exception as error:
            raise_if_cancelled()
            if isinstance(error, CancelledError) or type(error).__name__ == "ClosedClientError":
                raise CancelledError(
                    "the executor was closed, or its jobs were cancelled. Repeat the call with a "
                    "working executor, or with none: a run with a results= directory resumes"
                ) from error
            raise
        failure = results[-1]
        if not isinstance(failure, _JobFailure):
            return results
        # Jobs are deterministic, so repeating a remote one here raises its exception whole.
        local_result = failure if failure.error else _run_job(jobs[len(results) - 1].run)
        if isinstance(local_result, _JobFailure) and local_result.error:
            raise local_result.error
        raise TypeError(
            f"the executor's workers cannot run {' and '.join(self.user_code) or 'a job'}, though "
            "this process can. Install its module on them, or call "
            f"cloudpickle.register_pickle_by_value(module). {_USE_THREADS}.\n"
            f"{failure.traceback_text}"
        )

    def _collect_results(self, jobs: Sequence[Job]) -> list[Any]:
        """Return the results up to and including the first failure."""
        futures = []
        results = []
        try:
            for job in jobs:
                raise_if_cancelled()
                with self.session.lock:
                    futures.append(self.session.executor.submit(self._prepare_job(job)))
            for job, future in zip(jobs, futures, strict=True):
                # `wait` ignores a future that was cancelled before it started.
                while not future.done():
                    raise_if_cancelled()
                    concurrent.futures.wait([future], _POLL_SECONDS)
                results.append(future.result())
                if isinstance(results[-1], _JobFailure):
                    break
                fraction = self.completed_fraction + job.progress / self.point_count
                self.report_progress(fraction, job.symbols)
        finally:
            for future in futures:
                future.cancel()
        return results

    def _prepare_job(self, job: Job) -> Callable[[], Any]:
        if not self.session.is_remote:
            return functools.partial(_run_job, job.run)
        # Dask names a task after its content, and would confuse a rerun with a cancelled one.
        return functools.partial(_run_remote_job, cloudpickle.dumps(job.run), uuid.uuid4().hex)


def _run_job(run: Callable[[], Any]) -> Any:
    try:
        return run()
    except Exception as error:
        # Python rewrites a user's StopIteration that passes through a generator.
        is_rewritten = str(error) == "generator raised StopIteration"
        return _JobFailure(error.__cause__ if is_rewritten else error, traceback.format_exc())


def _run_remote_job(payload: bytes, unique_id: str) -> Any:
    result = _run_job(lambda: pickle.loads(payload)())
    return result._replace(error=None) if isinstance(result, _JobFailure) else result
