"""Schemes and channels as JSON data. A function is recorded by name, and never as code."""

import base64
import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._utils.hashing import Value, restore_value
from .._utils.validation import (
    check_boolean,
    check_choice,
    check_instance,
    check_integer,
    check_real,
    format_value,
)
from ..channel import Drawn, Measured, Rayleigh, Rician, Room
from ..channel.base import MAX_MATRIX
from ..channel.custom import DrawRecord
from ..codebook import GSM, QSM, SM, Codebook, Streams

_BUILT_IN_CLASSES = SM, GSM, QSM, Streams, Codebook, Room, Rayleigh, Rician, Measured, Drawn
_CLASSES_BY_NAME = {cls.__name__: cls for cls in _BUILT_IN_CLASSES}
# Up to 1.2.0 a subclass was saved under its own name. Its first key in here identifies its base.
_CLASSES_BY_KEY = {
    "d_x": Room,
    "mean": Rician,
    "matrices": Measured,
    "n_r": Rayleigh,
    "parts": Streams,
    "vectors": Codebook,
    "a_p": GSM,
}
_DTYPES = {"c": "<c16", "f": "<f8", "i": "<i8"}
_MAX_DEPTH = 32  # of schemes within schemes


def to_built_in(value: Any) -> Any:
    """Convert an instance of a subclass to its built-in base class, as `load` will return it."""
    cls = next(cls for cls in type(value).__mro__ if cls in _BUILT_IN_CLASSES)
    arguments = {field.name: getattr(value, field.name) for field in dataclasses.fields(cls)}
    return value if cls is type(value) else restore_value(cls, arguments)


def encode(value: Any) -> Any:
    """Convert a scheme, a channel or one of their arguments to JSON data."""
    match value:
        case Value():
            built_in = to_built_in(value)
            arguments = {name: encode(item) for name, item in built_in._get_arguments().items()}
            return {"type": type(built_in).__name__} | arguments
        case DrawRecord():
            return dataclasses.asdict(value)
        case dict():  # as pairs, since a JSON tool may reorder the keys of an object
            return list(value.items())
        case tuple():
            return [encode(item) for item in value]
        case np.ndarray():
            dtype = _DTYPES[value.dtype.kind]
            data = base64.b64encode(value.astype(dtype).tobytes()).decode()
            return {"dtype": dtype, "shape": value.shape, "base64": data}
        case float() if math.isinf(value):
            return str(value)
    return value


def decode(data: Mapping[str, Any], depth: int = 0) -> Value:
    """Invert `encode` for a scheme or a channel, through its constructor and all its checks."""
    check_integer("the depth of parts within parts", depth, 0, _MAX_DEPTH)
    cls: Any = _CLASSES_BY_NAME.get(data["type"])
    names = [name for name in data if name != "type"]
    if cls is None:
        cls = _infer_base_class(data)
        names = [field.name for field in dataclasses.fields(cls) if field.name in data]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # issued at its creation
        return cls(**{name: _decode_argument(name, data[name], depth) for name in names})


def _decode_argument(name: str, data: Any, depth: int) -> Any:
    if name == "parts":
        return [decode(part, depth + 1) for part in data]
    if name == "name":  # which may be "inf"
        return data
    if name == "bit_fields":
        return dict(data)
    if name == "draw":
        return DrawRecord(
            name=check_instance("name", data["name"], str, "text"),
            digest=check_instance("digest", data["digest"], str, "text"),
            n_r=check_integer("n_r", data["n_r"], 1, MAX_MATRIX),
            n_t=check_integer("n_t", data["n_t"], 1, MAX_MATRIX),
            gain_db=check_real("gain_db", data["gain_db"], -1000, 1000),
            gives_h_known=check_boolean("gives_h_known", data.get("gives_h_known", False)),
            array_gain_db=check_real("array_gain_db", data.get("array_gain_db", 0), -1000, 1000),
        )
    if isinstance(data, dict):
        dtype = check_choice("dtype", data["dtype"], list(_DTYPES.values()))
        return np.frombuffer(base64.b64decode(data["base64"]), dtype).reshape(data["shape"])
    return float(data) if data in ("inf", "-inf") else data


def _infer_base_class(data: Mapping[str, Any]) -> type:
    for key, cls in _CLASSES_BY_KEY.items():
        if key in data:
            return cls
    if "m" in data and (data["n_wg"] == 1 or data["m"] < 4):  # QSM has the same arguments
        return SM
    raise ValueError(
        f"type must be one of {', '.join(_CLASSES_BY_NAME)}, got {format_value(data['type'])}. If "
        "that is your subclass of SM or QSM, write which of the two in its place"
    )
