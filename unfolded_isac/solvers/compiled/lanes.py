"""A Numba number type that is 16 numbers wide, real or complex, held in vector registers.

Kernels write ordinary formulas with it and compute 16 subcarriers at once. Leaving the work to
the auto-vectoriser fails here: the loops are about ten entries long. Plain numbers in a formula
take the precision of the lanes, so a literal never promotes single precision to double.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, overload_attribute, register_model

WIDTH = 16
_FUSE = ("contract",)

kernel = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
"""Compiles a function that only other compiled code calls."""


class LanesType(types.Type):
    def __init__(self, real: types.Float, is_complex: bool) -> None:
        self.real, self.is_complex = real, is_complex
        super().__init__(f"{'complex ' if is_complex else ''}lanes({real})")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        vector = ir.VectorType(manager.lookup(kind.real).get_value_type(), WIDTH)
        super().__init__(manager, kind, ir.ArrayType(vector, 2) if kind.is_complex else vector)


class _Parts(NamedTuple):
    """LLVM vectors. `imag` is None for a real number."""

    real: Any
    imag: Any = None


def _is_complex(kind: Any) -> bool:
    return isinstance(kind, types.Complex) or getattr(kind, "is_complex", False)


def _parts(context: Any, builder: Any, value: Any, kind: Any, real: types.Float) -> _Parts:
    """The vectors of some lanes, or of a plain number repeated in every lane."""
    count = 1 + _is_complex(kind)
    parts = [builder.extract_value(value, i) for i in (0, 1)] if count == 2 else [value]
    if isinstance(kind, LanesType):
        return _Parts(*parts)
    source = getattr(kind, "underlying_float", kind)
    blank = ir.Constant(context.get_value_type(LanesType(real, False)), None)
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    scalars = (context.cast(builder, part, source, real) for part in parts)
    firsts = (builder.insert_element(blank, x, ir.IntType(32)(0)) for x in scalars)
    return _Parts(*(builder.shuffle_vector(x, blank, everywhere) for x in firsts))


def _operation(emit: Callable[..., _Parts], always_real: bool = False) -> Any:
    """A compiled function of a tuple of operands, whose instructions `emit` writes."""

    @intrinsic
    def apply(_: Any, operands: Any) -> Any:
        real = next(kind.real for kind in operands if isinstance(kind, LanesType))
        is_complex = emit is _join or (not always_real and any(map(_is_complex, operands)))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = zip(cgutils.unpack_tuple(builder, arguments[0]), operands, strict=True)
            result = emit(builder, *(_parts(context, builder, *x, real) for x in values))
            return cgutils.pack_array(builder, result) if is_complex else result.real

        return LanesType(real, is_complex)(operands), generate

    return apply


def _llvm(builder: Any, name: str, returns: Any, *arguments: Any, **options: Any) -> Any:
    suffix = f"v{WIDTH}{arguments[-1].type.element.intrinsic_name}"
    signature = ir.FunctionType(returns, [x.type for x in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, arguments, **options)


def _add(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    pairs = zip(x, y, strict=True)
    return _Parts(*(builder.fadd(a, b, flags=_FUSE) if a and b else a or b for a, b in pairs))


def _negate(builder: Any, x: _Parts) -> _Parts:
    return _Parts(*(part and builder.fneg(part) for part in x))


def _multiply(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    def times(a: Any, b: Any) -> Any:
        return a and b and builder.fmul(a, b, flags=_FUSE)

    by_real = _Parts(times(x.real, y.real), times(x.real, y.imag))
    by_imag = _Parts(times(_negate(builder, x).imag, y.imag), times(x.imag, y.real))
    return _add(builder, by_real, by_imag)


def _divide(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    if y.imag:
        raise TypeError("Lanes divide by real numbers only.")
    return _Parts(*(part and builder.fdiv(part, y.real) for part in x))


def _join(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    return _Parts(x.real, y.real)


def _unary(target: Any, emit: Callable[..., _Parts], always_real: bool = False) -> None:
    apply = _operation(emit, always_real)
    register = (
        overload_attribute(LanesType, target) if isinstance(target, str) else overload(target)
    )
    register(lambda x: (lambda x: apply((x,))) if isinstance(x, LanesType) else None)


def _binary(targets: list[Any], emit: Callable[..., _Parts]) -> None:
    apply = _operation(emit)

    def choose(x: Any, y: Any) -> Any:
        if isinstance(x, LanesType) or isinstance(y, LanesType):
            return lambda x, y: apply((x, y))
        return None

    for target in targets:
        overload(target, strict=False)(choose)


def _builtin(name: str) -> Callable[..., _Parts]:
    return lambda b, *xs: _Parts(_llvm(b, name, xs[0].real.type, *(x.real for x in xs)))


_binary([operator.add, operator.iadd], _add)
_binary([operator.sub, operator.isub], lambda b, x, y: _add(b, x, _negate(b, y)))
_binary([operator.mul, operator.imul], _multiply)
_binary([operator.truediv], _divide)
_binary([complex], _join)
_binary([np.maximum], _builtin("maxnum"))
_binary([np.minimum], _builtin("minnum"))
_binary([np.copysign], _builtin("copysign"))
_unary(abs, _builtin("fabs"))
_unary(np.sqrt, _builtin("sqrt"))
_unary(np.conj, lambda b, x: _Parts(x.real, _negate(b, x).imag))
_unary("real", lambda b, x: _Parts(x.real), always_real=True)
_unary("imag", lambda b, x: _Parts(x.imag), always_real=True)


@intrinsic
def total(_: Any, lanes: LanesType) -> Any:
    """The sum of real lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = context.get_constant(lanes.real, 0)
        return _llvm(
            builder, "vector.reduce.fadd", zero.type, zero, *arguments, fastmath=("reassoc",)
        )

    return lanes.real(lanes), generate


@intrinsic
def lane(_: Any, lanes: LanesType, index: types.Integer) -> Any:
    """One of the lanes, as a plain number."""
    single = lanes.real == types.float32
    kind = (types.complex64 if single else types.complex128) if lanes.is_complex else lanes.real

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _parts(context, builder, arguments[0], lanes, lanes.real)
        parts = [builder.extract_element(x, arguments[1]) for x in vectors if x]
        return cgutils.make_anonymous_struct(builder, parts) if lanes.is_complex else parts[0]

    return kind(lanes, index), generate


@intrinsic
def with_lane(_: Any, lanes: LanesType, index: types.Integer, value: types.Number) -> Any:
    """The lanes with one replaced by a plain number, complex if they are."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old = _parts(context, builder, arguments[0], lanes, lanes.real)
        new = _parts(context, builder, arguments[2], value, lanes.real)
        numbers = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), list(range(WIDTH)))
        place = _parts(context, builder, arguments[1], index, lanes.real).real
        chosen = builder.fcmp_ordered("==", builder.sitofp(numbers, place.type), place)
        parts = [builder.select(chosen, b, a) for a, b in zip(old, new, strict=True) if a]
        return cgutils.pack_array(builder, parts) if lanes.is_complex else parts[0]

    return lanes(lanes, index, value), generate


@intrinsic
def zero(_: Any, like: Any) -> Any:
    """Zero in the type of a lane array's entries, or as lanes in the precision of a plain array."""
    kind = like.dtype
    if not isinstance(kind, LanesType):
        kind = LanesType(getattr(kind, "underlying_float", kind), _is_complex(kind))
    return kind(like), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def empty(_: Any, shape: types.UniTuple, like: Any) -> Any:
    """An array for values of the type of `like`, which may be lanes, aligned to a cache line."""
    kind = types.Array(like, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, arguments[0])
        step = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(like)))
        strides = [step]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], 128)
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), array.data.type)
        context.populate_array(
            array, data=data, shape=sizes, strides=strides[1:], itemsize=step, meminfo=memory
        )
        return array._getvalue()

    return kind(shape, like), generate


@kernel
def full(shape: Any, value: Any) -> Any:
    """`np.full` for lanes."""
    array = empty(shape, value)
    for index in range(array.size):
        array.flat[index] = value
    return array


Lanes = Any
"""Annotates 16 numbers."""
LaneArray = Any
"""Annotates an array of lanes. Its first axis counts groups of 16, mostly of subcarriers."""
