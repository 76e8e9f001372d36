"""Digests of user code, and `Value`, the immutable base class of schemes and channels."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import os
import pickle
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from .validation import format_value, make_read_only

_LIBRARY_DIRECTORIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    f"{Path(__file__).parents[1]}{os.sep}",
)
# Whether two equal objects of these types are one object does not affect the digest.
_VALUE_TYPES = types.NoneType, bool, int, float, complex, str, bytes, tuple, frozenset, np.ndarray
_LOCK_TYPES = threading.Lock, type(threading.RLock())
_MAX_MODULE_DEPTH = 3  # nested user modules that a lookup follows, as in a.b.c.name
_PICKLE_PROTOCOL = 4
_HASH_HEX_DIGITS = 15  # 60 bits, so that hash() returns the integer unreduced


def get_function_name(function: Any) -> str:
    """Return the name of a function, a `functools.partial` or a callable object."""
    while isinstance(function, functools.partial):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__))


def check_signature(name: str, function: Any, *parameters: str) -> None:
    """Check that `function` accepts one positional argument for each of `parameters`."""
    requirement = f"{name} must be a function of ({', '.join(parameters)})"
    if not callable(function):
        raise TypeError(f"{requirement}, got {format_value(function)}")
    with contextlib.suppress(ValueError):  # a compiled function may have no signature
        signature = inspect.signature(function, follow_wrapped=False)
        try:
            signature.bind(*parameters)
        except TypeError:
            raise TypeError(
                f"{requirement}, got {get_function_name(function)}"
                f"({', '.join(signature.parameters)})"
            ) from None


class _DigestPickler(pickle.Pickler):
    """A pickler that writes code by content, not by name. Its output is hashed, never loaded."""

    def __init__(self, file: Any) -> None:
        super().__init__(file, _PICKLE_PROTOCOL)
        self.fast = True  # no memo, whose entries depend on which strings are interned
        # id -> (visit index, object). The reference prevents reuse of the id.
        self.visited: dict[int, tuple[int, object]] = {}

    def persistent_id(self, item: Any) -> Any:
        """Return what to write instead of `item`, or None to pickle it as usual."""
        if id(item) in self.visited:
            return self.visited[id(item)][0]
        if type(item) not in _VALUE_TYPES:
            self.visited[id(item)] = len(self.visited), item
        return _get_components(item)


def compute_digest(root: object) -> str | None:
    """Return the SHA-256 digest of `root` and of every value that it references.

    A function contributes its bytecode, its defaults, its closure and the globals that it names,
    recursively. An installed library contributes its version. The result is None if a value
    cannot be serialized.

    Static inspection misses some dependencies, such as an import inside the function, so a
    checkpoint key also includes the function's output on a fixed test input. This digest detects
    the edits that the test input does not exercise.
    """
    hasher = hashlib.sha256()
    try:
        _DigestPickler(types.SimpleNamespace(write=hasher.update)).dump(root)
    except Exception:  # an unpicklable object can raise any exception
        return None
    return hasher.hexdigest()


def _is_library(module: object) -> bool:
    """Return whether `module` belongs to Python or to an installed package, not to the user."""
    if not isinstance(module, types.ModuleType) or module.__name__ == "__main__":
        return False
    path = getattr(module, "__file__", None)
    if path:
        return path.startswith(_LIBRARY_DIRECTORIES)
    return module.__name__ in sys.stdlib_module_names


def _get_package_version(module_name: str | None) -> str:
    package = sys.modules.get(str(module_name).partition(".")[0])
    return str(getattr(package, "__dict__", {}).get("__version__"))


def _collect_names(code: types.CodeType) -> set[str]:
    """Return the global and attribute names that `code` and its nested functions use."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if inspect.iscode(constant):
            names |= _collect_names(constant)
    return names


def _resolve_lazy_import(value: Any) -> Any:
    """Return the object that a ``lazy import`` of Python 3.15 binds, or `value` if it is none."""
    if type(value) is not getattr(types, "LazyImportType", None):
        return value
    try:
        return value.resolve()
    except ImportError:  # an optional dependency that is not installed
        return None


def _resolve_names(
    namespace: dict[str, Any], names: list[str], depth: int = _MAX_MODULE_DEPTH
) -> list[Any]:
    """Return (name, value) for each of `names` in `namespace`, recursing into user modules."""
    bindings = []
    for name in names:
        if name in namespace:
            value = _resolve_lazy_import(namespace[name])
            if inspect.ismodule(value) and depth and not _is_library(value):
                value = _resolve_names(vars(value), names, depth - 1)
            bindings.append((name, value))
    return bindings


def _iter_function_components(function: types.FunctionType) -> Iterator[Any]:
    code = function.__code__
    yield from (code, function.__defaults__, function.__kwdefaults__, vars(function))
    names = sorted(_collect_names(code))
    closure = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the cell is not assigned yet
            closure[name] = cell.cell_contents
    yield _resolve_names(closure, [*closure, *names])
    module_name = function.__globals__.get("__name__", "")
    if _is_library(sys.modules.get(module_name)):
        yield _get_package_version(module_name)
    else:
        yield _resolve_names(function.__globals__, names)


def _is_interpreter_attribute(name: str, member: object) -> bool:
    """Return whether a class attribute is metadata that the interpreter may populate lazily."""
    is_method = isinstance(member, types.FunctionType | staticmethod)
    return name.startswith(("__annotat", "_abc_")) or (name.startswith("__") and not is_method)


def _get_components(item: Any) -> Any:
    """Return the values that determine the behaviour of `item`, or None if pickle finds them."""
    # Exact types only: a subclass may have more state, which its __reduce_ex__ returns.
    if type(item) is np.ndarray and not item.dtype.hasobject:  # whatever its memory order
        return str(item.dtype), item.shape, item.tobytes()
    if type(item) in (set, frozenset):
        return sorted(compute_digest(member) or repr(member) for member in item)
    if isinstance(item, _LOCK_TYPES):
        return ()
    match item:
        case types.CodeType():  # no file name or line numbers, which differ between notebook runs
            metadata = item.co_argcount, item.co_kwonlyargcount, item.co_exceptiontable
            return item.co_code, item.co_consts, item.co_names, item.co_varnames, metadata
        case types.MappingProxyType():
            return dict(item)
        case types.FunctionType():
            return tuple(_iter_function_components(item))
        case types.MethodType():
            return item.__func__, item.__self__
        case types.ModuleType(__name__=name) if _is_library(item):
            return name, _get_package_version(name)
        case types.ModuleType():
            names = [name for name in vars(item) if not name.startswith("__")]
            return _resolve_names(vars(item), names, depth=0)
        case object(__module__=name, __qualname__=qualname) if _is_library(sys.modules.get(name)):
            return name, qualname, _get_package_version(name)  # a class or a compiled function
        case type():
            members = [pair for pair in vars(item).items() if not _is_interpreter_attribute(*pair)]
            return item.__bases__, members
        case property(fget=getter) | functools.cached_property(func=getter):
            return (getter,)
        case types.MemberDescriptorType():
            return (item.__name__,)
        case object(__wrapped__=function):  # functools.cache, numba.njit or staticmethod
            return (function,)
        case np.ufunc():  # SciPy's have no __module__
            return (item.__name__,)
    return None


class Value:
    """Equality, hashing, `repr` and pickling for frozen dataclasses whose fields may be arrays.

    A user's subclass need not be a dataclass, and may have additional, mutable attributes.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # @dataclass keeps methods that the class itself defines. Its generated ones fail on arrays.
        cls.__eq__ = cls.__eq__  # type: ignore[method-assign]
        cls.__hash__ = cls.__hash__  # type: ignore[method-assign]

    def _set_fields(self, **fields: Any) -> None:
        """Assign attributes of a frozen instance. Arrays are stored as read-only copies."""
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value = make_read_only(value.copy())
            object.__setattr__(self, name, value)

    def _get_arguments(self) -> dict[str, Any]:
        """Return the dataclass fields by name."""
        return {field.name: getattr(self, field.name) for field in _get_fields(self)}

    def _get_extra_attributes(self) -> dict[str, Any]:
        """Return the instance attributes that are neither fields nor cached properties."""
        return {
            name: value
            for name, value in vars(self).copy().items()
            if name not in self._get_arguments()
            and not isinstance(getattr(type(self), name, None), functools.cached_property)
        }

    def _get_identity(self) -> dict[str, Any]:
        """Return the values that determine equality and the hash."""
        return self._get_arguments()

    @functools.cached_property
    def _fingerprint(self) -> str:
        """The digest of the identity. Searches derive seeds from it, so it must stay stable."""
        hasher = hashlib.sha256(type(self).__name__.encode())
        for name, value in self._get_identity().items():
            if isinstance(value, np.ndarray):
                hasher.update(np.ascontiguousarray(value).data)
                value = value.shape
            hasher.update(f"{name}={value!r};".encode())
        return hasher.hexdigest()

    def __eq__(self, other: Any) -> bool:
        if self is other or type(self) is not type(other):
            return self is other
        if is_built_in(self):
            return self._fingerprint == other._fingerprint
        digest = compute_digest(self)
        return digest is not None and digest == compute_digest(other)

    def __hash__(self) -> int:
        return int(self._fingerprint[:_HASH_HEX_DIGITS], 16)

    def _format_argument(self, name: str, value: Any) -> str:
        return repr(value)

    def __repr__(self) -> str:
        arguments = []
        for field in _get_fields(self):
            name = field.name
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                shape = "x".join(map(str, value.shape))
                arguments.append(f"{name}=<{shape} array {self._fingerprint:.6}>")
            elif not field.kw_only or (value != field.default and name in self._get_identity()):
                arguments.append(f"{name}={self._format_argument(name, value)}")
        if not is_built_in(self):
            arguments += [
                f"{name}={format_value(value)}"
                for name, value in self._get_extra_attributes().items()
                if not name.startswith("_")
            ]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Cached properties are omitted, because they can be far larger than the arguments.
        return restore_value, (type(self), self._get_arguments() | self._get_extra_attributes())


def is_built_in(value: object) -> bool:
    """Return whether this package, and not the user, defines the class of `value`."""
    return type(value).__module__.startswith("pass_sm.")


def _get_fields(value: object) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()


def restore_value(value_type: type[Value], attributes: dict[str, Any]) -> Value:
    """Create an instance of `value_type` from its attributes, without calling `__init__`."""
    value = object.__new__(value_type)
    value._set_fields(**attributes)
    return value
