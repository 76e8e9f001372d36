"""SIMD vector types for Numba, with elementary functions and random numbers on them.

A value of type `Lanes` holds one number for each of LANES symbols, and a *tile* is one such group
of symbols. Kernels read like scalar code, and every operation runs on all lanes at once. LLVM maps
the vectors onto the processor's registers. Numba's auto-vectoriser fails on these loops: they are
short, call exp and log, and keep a running minimum. Nothing here uses fast-math.

Lanes support Python's arithmetic, `<`, `==`, `min`, `max`, `round`, `complex`, `.real` and `.imag`,
and the functions defined here, which keep their usual mathematical names. `where` replaces `if`.
A scalar operand is broadcast. The elementary functions are accurate to about 1e-15.

In memory the lane axis comes last: a real value is (LANES,), a complex one is (2, LANES). The
shapes in the kernels' comments omit that axis. Lanes need C-contiguous arrays, so kernels index
the rows of an array: iterating over it gives views that Numba does not type as contiguous.
"""

import ctypes
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr

from .._utils.validation import Floats
from .compiler import inline

LANES = 16
TINY = 1e-300  # keeps a divisor, or the argument of a logarithm, above zero
Lanes = Any  # a real, complex or boolean vector; it exists only inside compiled code
_Parts = list[Any]  # the LLVM vectors of a value: one if it is real, two if it is complex

_CACHE_LINE_FLOATS = 8
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

_INDEX = ir.IntType(32)
_FLOAT64 = ir.VectorType(ir.DoubleType(), LANES)
_INT64 = ir.VectorType(ir.IntType(64), LANES)
_INT32 = ir.VectorType(_INDEX, LANES)
_LLVM_TYPES = {
    "real_lanes": _FLOAT64,
    "complex_lanes": ir.ArrayType(_FLOAT64, 2),
    "mask_lanes": ir.VectorType(ir.IntType(1), LANES),
}


class _LaneType(types.Type):
    pass


@extending.register_model(_LaneType)
class _LaneModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, lane_type: _LaneType) -> None:
        super().__init__(manager, lane_type, _LLVM_TYPES[lane_type.name])


_REAL, _COMPLEX, _MASK = map(_LaneType, _LLVM_TYPES)


def allocate_tiles(*shape: int) -> Floats:
    """Allocate zeros of shape (*shape, LANES), aligned to a cache line."""
    size = math.prod(shape) * LANES
    memory = np.zeros(size + _CACHE_LINE_FLOATS)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory))  # `memory.ctypes` is slower
    start = -address // memory.itemsize % _CACHE_LINE_FLOATS
    return memory[start : start + size].reshape(*shape, LANES)


def pack_tiles(values: np.ndarray) -> Floats:
    """Rearrange (n, ...) into (⌈n / LANES⌉, ..., LANES), padded with copies of the last entry."""
    padded = np.concatenate([values, values[-1:].repeat(-len(values) % LANES, axis=0)])
    tiles = padded.reshape(-1, LANES, *values.shape[1:])
    return tiles.transpose(0, *range(2, tiles.ndim), 1).astype(float, order="C")


# Code generation. An `_emit` function appends LLVM instructions to the IR builder `b`.


def _emit_call(b: Any, name: str, *operands: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name`, whose operands and result have one type."""
    vector_type = operands[0].type
    signature = ir.FunctionType(vector_type, [vector_type] * len(operands))
    name = f"llvm.{name}.v{LANES}{vector_type.element.intrinsic_name}"
    return b.call(cgutils.get_or_insert_function(b.module, signature, name), operands)


def _split_parts(context: Any, b: Any, value_type: Any, value: Any) -> _Parts:
    """Split `value` into its real and any imaginary vector. A scalar is broadcast."""
    if isinstance(value_type, _LaneType):
        return cgutils.unpack_tuple(b, value) if value_type == _COMPLEX else [value]
    if isinstance(value_type, types.Complex):
        scalars = cgutils.unpack_tuple(b, value)
    else:
        scalars = [context.cast(b, value, value_type, types.float64)]
    undefined = _FLOAT64(ir.Undefined)
    vectors = [b.insert_element(undefined, scalar, _INDEX(0)) for scalar in scalars]
    return [b.shuffle_vector(vector, undefined, _INT32(None)) for vector in vectors]


def _join_parts(b: Any, parts: _Parts) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(b, parts)


def _define_function(
    emit: Callable[..., _Parts], arity: int, result_type: Any = None, builtin: Any = None
) -> Any:
    """Register a function of lanes with Numba, or overload `builtin` for them, and return it.

    `emit` maps the builder and the arguments' parts to the result's parts. The default
    `result_type` is complex if any argument is complex, and otherwise real.
    """
    function = builtin or (lambda *args: NotImplemented)

    def infer(*arg_types: Any) -> Any:
        if builtin and not any(isinstance(arg_type, _LaneType) for arg_type in arg_types):
            return None
        if _COMPLEX in arg_types or types.complex128 in arg_types:
            return result_type or _COMPLEX
        return result_type or _REAL

    def lower(context: Any, b: Any, signature: Any, args: Any) -> Any:
        typed_args = zip(signature.args, args, strict=True)
        return _join_parts(b, emit(b, *(_split_parts(context, b, *arg) for arg in typed_args)))

    # Numba reads the number of arguments from the typer's signature.
    typers = (lambda x: infer(x), lambda x, y: infer(x, y), lambda x, y, z: infer(x, y, z))
    extending.type_callable(function)(lambda context: typers[arity - 1])
    for arg_classes in itertools.product((_LaneType, types.Number), repeat=arity):
        if _LaneType in arg_classes or not builtin:
            extending.lower_builtin(function, *arg_classes)(lower)
    return function


def _make_partwise_emitter(instruction: str) -> Callable[..., _Parts]:
    return lambda b, x, y: [getattr(b, instruction)(*pair) for pair in zip(x, y, strict=True)]


def _make_extremum_emitter(comparison: str) -> Callable[..., _Parts]:
    return lambda b, x, y: [b.select(b.fcmp_ordered(comparison, *x, *y), *x, *y)]


def _emit_fma(b: Any, x: Any, y: Any, z: Any) -> Any:
    return _emit_call(b, "fmuladd", x, y, z)


def _emit_product(b: Any, x: _Parts, y: _Parts) -> _Parts:
    if len(x) == 1 or len(y) == 1:
        return [b.fmul(x_part, y_part) for x_part in x for y_part in y]
    x_re, x_im = x
    y_re, y_im = y
    return [
        _emit_fma(b, x_re, y_re, b.fneg(b.fmul(x_im, y_im))),
        _emit_fma(b, x_re, y_im, b.fmul(x_im, y_re)),
    ]


def _emit_hamming_distance(b: Any, *operands: _Parts) -> _Parts:
    x, y, mask = (b.fptosi(*operand, _INT32) for operand in operands)
    return [b.sitofp(_emit_call(b, "ctpop", b.and_(b.xor(x, y), mask)), _FLOAT64)]


def _emit_pow2(b: Any, n: _Parts) -> _Parts:
    # The sum has the biased exponent in the lowest bits of its mantissa.
    biased = b.bitcast(b.fadd(*n, _FLOAT64(2.0**_MANTISSA_BITS + _EXPONENT_BIAS)), _INT64)
    return [b.bitcast(b.shl(biased, _INT64(_MANTISSA_BITS)), _FLOAT64)]


def _emit_floor_log2(b: Any, x: _Parts) -> _Parts:
    biased = b.trunc(b.lshr(b.bitcast(*x, _INT64), _INT64(_MANTISSA_BITS)), _INT32)
    return [b.sitofp(b.sub(biased, _INT32(_EXPONENT_BIAS)), _FLOAT64)]


for _builtin, _emit in {
    operator.add: _make_partwise_emitter("fadd"),
    operator.iadd: _make_partwise_emitter("fadd"),
    operator.sub: _make_partwise_emitter("fsub"),
    operator.isub: _make_partwise_emitter("fsub"),
    operator.truediv: _make_partwise_emitter("fdiv"),
    operator.mul: _emit_product,
    operator.imul: _emit_product,
    min: _make_extremum_emitter("<"),
    max: _make_extremum_emitter(">"),
}.items():
    _define_function(_emit, 2, builtin=_builtin)
_define_function(lambda b, x, y: [b.fcmp_ordered("<", *x, *y)], 2, _MASK, builtin=operator.lt)
_define_function(lambda b, x, y: [b.fcmp_ordered("==", *x, *y)], 2, _MASK, builtin=operator.eq)
_define_function(lambda b, x: [_emit_call(b, "rint", *x)], 1, builtin=round)
_define_function(lambda b, x, y: x + y, 2, _COMPLEX, builtin=complex)

broadcast = _define_function(lambda b, x: x, 1)  # a scalar in every lane
conj = _define_function(lambda b, z: [z[0], b.fneg(z[1])], 1)
abs2 = _define_function(lambda b, z: [_emit_fma(b, z[0], z[0], b.fmul(z[1], z[1]))], 1, _REAL)
# x·y + z, for a real x
fma = _define_function(
    lambda b, x, y, z: [_emit_fma(b, x[0], *pair) for pair in zip(y, z, strict=True)], 3
)
sqrt = _define_function(lambda b, x: [_emit_call(b, "sqrt", *x)], 1)
where = _define_function(lambda b, mask, x, y: [b.select(*mask, *x, *y)], 3)
count_differing_bits = _define_function(_emit_hamming_distance, 3)  # (x, y, mask)
_pow2 = _define_function(_emit_pow2, 1)  # 2**n for an integer n
_floor_log2 = _define_function(_emit_floor_log2, 1)


@infer_getattr
class _ComplexAttributes(AttributeTemplate):
    key = _COMPLEX
    resolve_real = resolve_imag = lambda *_: _REAL


@extending.lower_getattr_generic(_COMPLEX)
def _lower_complex_attribute(context: Any, b: Any, value_type: Any, value: Any, name: str) -> Any:
    return b.extract_value(value, ("real", "imag").index(name))


@inline
def count_decision_errors(metric: Any, sent: Lanes, decided: Lanes) -> Lanes:
    """Count the errors of a decision, as the `ErrorMetric` `metric` defines them."""
    return min(count_differing_bits(sent, decided, metric.mask), metric.cap)


def _emit_addresses(context: Any, b: Any, signature: Any, args: Any) -> list[Any]:
    """Emit pointers to the parts of `array[index]`, where `args` ends with (array, index)."""
    array_type, index_types = signature.args[-2:]
    array = context.make_array(array_type)(context, b, args[-2])
    intp = context.get_value_type(types.intp)
    offset = intp(0)
    for axis, index_type in enumerate(index_types):
        index = context.cast(b, b.extract_value(args[-1], axis), index_type, types.intp)
        offset = b.add(b.mul(offset, b.extract_value(array.shape, axis)), index)
    part_count = array_type.ndim - len(index_types)
    vectors = b.bitcast(array.data, _FLOAT64.as_pointer())
    start = b.mul(offset, intp(part_count))
    return [b.gep(vectors, [b.add(start, intp(part))]) for part in range(part_count)]


def _validate_array_type(array: Any) -> None:
    if array.dtype != types.float64 or array.layout != "C":
        raise TypeError(f"array must be C-contiguous float64, got {array}")


@extending.intrinsic
def load(_: Any, array: Any, *index: Any) -> Any:
    """Load array[index]: real if one axis remains, and complex if two do."""

    def lower(context: Any, b: Any, signature: Any, args: Any) -> Any:
        addresses = _emit_addresses(context, b, signature, args)
        return _join_parts(b, [b.load(address, align=8) for address in addresses])

    _validate_array_type(array)
    result_type = {1: _REAL, 2: _COMPLEX}[array.ndim - len(index)]
    return result_type(array, types.StarArgTuple.from_types(index)), lower


@extending.intrinsic
def store(_: Any, value: Any, array: Any, *index: Any) -> Any:
    """Store `value` in array[index]. A scalar is broadcast."""

    def lower(context: Any, b: Any, signature: Any, args: Any) -> None:
        addresses = _emit_addresses(context, b, signature, args)
        for part, address in zip(_split_parts(context, b, value, args[0]), addresses, strict=True):
            b.store(part, address, align=8)

    _validate_array_type(array)
    return types.void(value, array, types.StarArgTuple.from_types(index)), lower


@extending.intrinsic
def gather(_: Any, array: Any, indices: Any) -> Any:
    """Load array.flat[indices], with one index for each lane and no bounds check."""

    def lower(context: Any, b: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, b, args[0]).data
        offsets = b.fptosi(args[1], _INT32)
        vector = _FLOAT64(ir.Undefined)
        for lane in map(_INDEX, range(LANES)):
            value = b.load(b.gep(data, [b.extract_element(offsets, lane)]))
            vector = b.insert_element(vector, value, lane)
        return vector

    _validate_array_type(array)
    return _REAL(array, indices), lower


@inline
def get_lane(parts: Floats, lane: int) -> complex:
    """Return one lane of the complex value `parts` (2, LANES)."""
    return complex(parts[0, lane], parts[1, lane])


@inline
def set_lane(parts: Floats, lane: int, value: complex) -> None:
    """Set one lane of the complex value `parts` (2, LANES)."""
    parts[0, lane] = value.real
    parts[1, lane] = value.imag


# Random numbers. A stream (4, LANES) holds one state of NumPy's SFC64 generator for each lane.

_GOLDEN_RATIO_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_SEEDING_ROUNDS = 16  # SFC64 needs 12 to mix the counter into the whole state


@extending.intrinsic
def draw_uniform(_: Any, stream: Any) -> Any:
    """Draw from the uniform distribution on (0, 1)."""

    def lower(context: Any, b: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(stream)(context, b, args[0]).data
        rows = b.bitcast(data, _INT64.as_pointer())
        addresses = [b.gep(rows, [_INDEX(row)]) for row in range(4)]
        s0, s1, s2, counter = (b.load(address, align=8) for address in addresses)
        output = b.add(b.add(s0, s1), counter)
        next_state = (  # the shifts and the rotation are those of SFC64
            b.xor(s1, b.lshr(s1, _INT64(11))),
            b.add(s2, b.shl(s2, _INT64(3))),
            b.add(_emit_call(b, "fshl", s2, s2, _INT64(24)), output),
            b.add(counter, _INT64(1)),
        )
        for value, address in zip(next_state, addresses, strict=True):
            b.store(value, address, align=8)
        mantissa = b.lshr(output, _INT64(64 - _MANTISSA_BITS))
        one_to_two = b.or_(mantissa, _INT64(_EXPONENT_BIAS << _MANTISSA_BITS))
        return b.fsub(b.bitcast(one_to_two, _FLOAT64), _FLOAT64(math.nextafter(1, 0)))

    return _REAL(stream), lower


@inline
def seed_stream(stream: np.ndarray, key: np.ndarray, index: int) -> None:
    """Reset `stream` to the start of substream `index` of the stream `key`."""
    for lane in range(LANES):
        for row in range(3):
            stream[row, lane] = key[row, lane]
        stream[3, lane] = key[3, lane] + np.uint64(index) * _GOLDEN_RATIO_INCREMENT
    for _ in range(_SEEDING_ROUNDS):
        draw_uniform(stream)


def create_stream(rng: np.random.Generator) -> np.ndarray:
    """Create a stream with an independent state in each lane."""
    stream = allocate_tiles(4).view(np.uint64)
    stream[:] = rng.integers(2**64, size=stream.shape, dtype=np.uint64)
    return stream


@inline
def draw_normal(stream: np.ndarray) -> Lanes:
    """Draw from CN(0, 1) by the Box-Muller transform."""
    radius = sqrt(0.0 - log(draw_uniform(stream)))
    return radius * phasor(draw_uniform(stream))


# Taylor coefficients, highest power first, with enough terms for the reduced ranges below.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_LOG_SERIES = tuple(2 / n for n in range(19, 0, -2))  # of 2·atanh(x) / x, in x²
_SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_LN2 = math.log(2)
_EXP_UNDERFLOW = -700.0


@inline
def _evaluate_polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    total = broadcast(coefficients[0])
    for k in range(1, len(coefficients)):
        total = fma(total, x, coefficients[k])
    return total


@inline
def exp(x: Lanes) -> Lanes:
    """Compute e^x, flushed to 0 for x below `_EXP_UNDERFLOW`."""
    clamped = max(x, _EXP_UNDERFLOW)
    n = round(clamped * (1 / _LN2))
    mantissa = _evaluate_polynomial(fma(n, -_LN2, clamped), _EXP_SERIES)
    return where(x < _EXP_UNDERFLOW, 0.0, mantissa * _pow2(n))


@inline
def log(x: Lanes) -> Lanes:
    """Compute ln x for x > 0."""
    n = _floor_log2(x * math.sqrt(2))
    scale = _pow2(n)
    ratio = (x - scale) / (x + scale)
    return fma(n, _LN2, ratio * _evaluate_polynomial(ratio * ratio, _LOG_SERIES))


@inline
def phasor(cycles: Lanes) -> Lanes:
    """Compute exp(j·2π·cycles), by doubling a quarter of the angle twice."""
    x = (cycles - round(cycles)) * (math.pi / 2)
    sin = x * _evaluate_polynomial(x * x, _SIN_SERIES)
    cos = _evaluate_polynomial(x * x, _COS_SERIES)
    half_sin = 2.0 * sin * cos
    half_cos = fma(-2.0 * sin, sin, 1.0)
    return complex(fma(-2.0 * half_sin, half_sin, 1.0), 2.0 * half_sin * half_cos)
