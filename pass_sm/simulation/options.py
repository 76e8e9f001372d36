"""The options that `simulate` shares with the other entry points."""

import concurrent.futures
import copy
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._utils import hashing
from .._utils.files import PathLike
from .._utils.validation import (
    Complexes,
    check_boolean,
    check_choice,
    check_instance,
    check_integer,
    check_real,
    check_seed,
)
from ..codebook.base import BITS, ErrorSpec
from ..detector.hard import DETECTORS
from ..results.curve import IMPORTANCE, MONTE_CARLO
from .executor import InlineExecutor
from .stopping import StoppingRule

type CustomDetector = Callable[[Complexes, Complexes, float], Any]

METHODS = ("auto", MONTE_CARLO, IMPORTANCE)
MAX_SYMBOLS = 10**7


@dataclass(frozen=True)
class Options:
    """As `simulate` describes them. Those that depend on the scheme are checked with it."""

    seed: int = 0
    rel_error: float | None = 0.05
    max_symbols: int = MAX_SYMBOLS
    _: KW_ONLY
    method: str = "auto"
    detector: str | CustomDetector = "ml"
    list_size: int | None = None
    errors: ErrorSpec = BITS
    min_ber: float | None = None
    executor: Executor | None = None
    results: PathLike | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["seed"] = check_seed(self.seed)
        fields["max_symbols"] = check_integer("max_symbols", self.max_symbols, 1, 10**15)
        if self.rel_error is not None:
            fields["rel_error"] = check_real("rel_error", self.rel_error, 0, 1, strict=True)
        if self.min_ber is not None:
            fields["min_ber"] = check_real("min_ber", self.min_ber, 0, 0.5)
        check_choice("method", self.method, METHODS)
        if not isinstance(self.detector, str):
            hashing.check_signature("detector", self.detector, "y", "h", "n0")
            if self.list_size is not None:
                raise ValueError(
                    f"list_size={self.list_size!r} needs detector='list', got {self.detector_name}"
                )
        if self.executor is not None:
            example = "a concurrent.futures.Executor (for Dask, client.get_executor())"
            check_instance("executor", self.executor, Executor, example)
        if isinstance(self.executor, concurrent.futures.InterpreterPoolExecutor):
            raise TypeError(
                "executor must not be an InterpreterPoolExecutor, since NumPy and Numba do not "
                "load in a second interpreter; leave it out for threads, which use every core, or "
                "give a ProcessPoolExecutor"
            )
        if self.progress is not None:
            check_boolean("progress", self.progress)

    def spawn_child(self, *key: int) -> Options:
        """Return the options of one of many concurrent calls, with an independent seed."""
        seed = int(np.random.default_rng([self.seed, *key]).integers(2**63))
        executor = self.executor or InlineExecutor()
        return copy.replace(self, seed=seed, executor=executor, progress=False)

    @property
    def stopping_rule(self) -> StoppingRule:
        return StoppingRule(self.rel_error, self.max_symbols, self.min_ber or 0.0)

    @property
    def detector_name(self) -> str:
        if isinstance(self.detector, str):
            return self.detector
        name = hashing.get_function_name(self.detector)
        return f"{name}()" if name in DETECTORS else name  # so that it differs from a built-in
