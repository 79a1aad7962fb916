"""A Numba number type that is 16 numbers wide, real or complex, held in vector registers.

Kernels write ordinary formulas with it and compute 16 subcarriers at once. Leaving the work to
the auto-vectoriser fails here: the loops are about ten entries long. Plain numbers in a formula
take the precision of the lanes, so a literal never promotes single precision to double.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload_attribute,
    register_model,
    type_callable,
)

WIDTH = 16
_FUSE = ("contract",)

kernel = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
"""Compiles a function that only other compiled code calls."""
inlined = njit(error_model="numpy", inline="always")
"""For thin callers: Numba optimises all the code below a `kernel` again at every level."""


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


def _define(target: Any, arity: int, emit: Callable[..., _Parts], kind: bool | None = None) -> None:
    """Teach Numba `target` on lanes. The result is complex as `kind` says, or if an operand is."""

    def result_type(*operands: Any) -> LanesType | None:
        is_complex = any(map(_is_complex, operands)) if kind is None else kind
        wide = [operand for operand in operands if isinstance(operand, LanesType)]
        return LanesType(wide[0].real, is_complex) if wide else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        returns, operands = signature.return_type, zip(values, signature.args, strict=True)
        result = emit(builder, *(_parts(context, builder, *x, returns.real) for x in operands))
        return cgutils.pack_array(builder, result) if returns.is_complex else result.real

    typer = (lambda x: result_type(x)) if arity == 1 else (lambda x, y: result_type(x, y))
    type_callable(target)(lambda _: typer)
    for operands in itertools.product((LanesType, types.Number), repeat=arity):
        if LanesType in operands:
            lower_builtin(target, *operands)(generate)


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


def _subtract(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    return _add(builder, x, _negate(builder, y))


def _builtin(name: str) -> Callable[..., _Parts]:
    return lambda b, *xs: _Parts(_llvm(b, name, xs[0].real.type, *(x.real for x in xs)))


for _name, _emit in (("add", _add), ("sub", _subtract), ("mul", _multiply), ("truediv", _divide)):
    _define(getattr(operator, _name), 2, _emit)
    _define(getattr(operator, f"i{_name}"), 2, _emit)
_define(operator.neg, 1, _negate)
_define(complex, 2, lambda _, x, y: _Parts(x.real, y.real), kind=True)
_define(np.maximum, 2, _builtin("maxnum"))
_define(np.minimum, 2, _builtin("minnum"))
_define(np.copysign, 2, _builtin("copysign"))
_define(np.sqrt, 1, _builtin("sqrt"))
_define(abs, 1, _builtin("fabs"))
_define(np.conj, 1, lambda builder, x: _Parts(x.real, _negate(builder, x).imag))
_define(np.real, 1, lambda _, x: _Parts(x.real), kind=False)
_define(np.imag, 1, lambda _, x: _Parts(x.imag), kind=False)
overload_attribute(LanesType, "real")(lambda x: lambda x: np.real(x))
overload_attribute(LanesType, "imag")(lambda x: lambda x: np.imag(x))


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
    """An array for values of the type of `like`, which may be lanes, aligned for vector loads."""
    kind = types.Array(like, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, arguments[0])
        step = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(like)))
        strides = [step]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], 8 * WIDTH)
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
