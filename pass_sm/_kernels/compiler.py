"""Numba decorators for the kernels, with a disk cache whose failures are never fatal.

`kernel` compiles an entry point. `helper` and `inline` compile functions that only kernels call.

Numba's internals reduce compile time here, and change no result. Each is used only if it exists,
so a later Numba that moves one falls back to its public behaviour.
"""

import contextlib
import hashlib
import inspect
import multiprocessing
import os
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from .._utils.validation import get_notice_stream

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def _resolve_internal(name: str) -> Any:
    """Return the attribute `name` of `numba.core`, or `object` if it does not exist."""
    try:
        return pkgutil.resolve_name(f"numba.core.{name}")
    except ImportError, AttributeError:
        return object


def _filter_supported(**options: Any) -> dict[str, Any]:
    """Return the undocumented `options` that the installed Numba accepts."""
    supported = _resolve_internal("cpu:CPUTargetOptions")
    return {name: value for name, value in options.items() if hasattr(supported, name)}


_Library: Any = _resolve_internal("codegen:JITCodeLibrary")
_Compiler: Any = _resolve_internal("compiler:Compiler")
_FunctionCache: Any = _resolve_internal("caching:FunctionCache")
_LIBRARY_ATTRIBUTES = "_finalized", "_get_module_for_linking", "_final_module"


class _LinkOnlyLibrary(_Library):
    """A code library that emits no machine code, since a helper only runs inside kernels.

    By default Numba optimises and assembles a function once for itself, and again for each caller.
    """

    def _optimize_final_module(self) -> None:
        if not all(hasattr(self, name) for name in _LIBRARY_ATTRIBUTES):
            return super()._optimize_final_module()
        self._finalized = True
        self._get_module_for_linking()  # caches a copy for the callers
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _HelperCompiler(_Compiler):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        with contextlib.suppress(AttributeError, TypeError):  # Numba then uses its default library
            self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), "helper")


# Without reference counts, threads never contend for the arrays that they share.
_OPTIONS = {"error_model": "numpy"} | _filter_supported(_nrt=False, no_cfunc_wrapper=True)
_HELPER_OPTIONS = _OPTIONS | _filter_supported(no_cpython_wrapper=True)
if _Compiler is not object and "pipeline_class" in inspect.signature(numba.jit).parameters:
    _HELPER_OPTIONS |= {"pipeline_class": _HelperCompiler}
helper: Any = numba.njit(**_HELPER_OPTIONS)
inline: Any = numba.njit(**_HELPER_OPTIONS, **_filter_supported(forceinline=True))


def _report_compilation(function: Callable[..., Any]) -> None:
    """Print a notice that `function` is compiling, except in a worker or with TQDM_DISABLE."""
    stream = get_notice_stream()
    if stream and multiprocessing.parent_process() is None and not os.environ.get("TQDM_DISABLE"):
        print(f"pass_sm: compiling {function.__name__} on first use", file=stream, flush=True)


class _FaultTolerantCache(_FunctionCache):
    """A disk cache that treats a corrupt or unwritable file as a cache miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.function = function

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        try:
            compiled = super().load_overload(*arguments, **options)
        except Exception:  # unpickling a corrupt file can raise anything
            compiled = None
            with contextlib.suppress(Exception):
                self.flush()
        if not compiled:
            _report_compilation(self.function)
        return compiled

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments, **options)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL, and cache it on disk if possible."""
    # Numba's cache watches one file. This name changes when any kernel file or option does.
    function.__qualname__ += "_" + hashlib.sha256(_SOURCES + str(_OPTIONS).encode()).hexdigest()[:8]
    try:
        dispatcher = numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError, OSError:  # no cache directory is writable
        dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
        with contextlib.suppress(AttributeError):
            dispatcher._cache.load_overload = lambda *_, **__: _report_compilation(function)
    else:
        with contextlib.suppress(AttributeError, TypeError):  # Numba's default cache then stays
            dispatcher._cache = _FaultTolerantCache(function)
    return dispatcher
