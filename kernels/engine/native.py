"""The few things that compiled code needs and Numba's Python subset cannot say."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # its own type keeps the context among the arguments
_POINTER = types.CPointer(types.float64)
# g(a, p, b, q, size, parameters) is g(a·p + b·q), fused so that the sum is never stored.
TERM_SIGNATURE = types.float64(
    types.float64, _POINTER, types.float64, _POINTER, types.int64, _POINTER
)


@intrinsic
def call_pointer(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address` with a tuple of floats, integers and addresses."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        values = cgutils.unpack_tuple(builder, operands[1])
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
        return builder.call(builder.inttoptr(operands[0], function.as_pointer()), values)

    return types.float64(address, arguments), generate


@intrinsic
def call_python(context: Any, identity: Any) -> Any:
    """Call the Python object with this `id`, which takes nothing and returns a float.

    Unlike a ctypes callback, this passes exceptions on, Ctrl-C included.
    """

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        result = python.call_function_objargs(builder.inttoptr(operands[0], python.pyobj), [])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        value = python.float_as_double(result)
        python.decref(result)
        python.gil_release(lock)
        return value

    return types.float64(identity), generate


@intrinsic
def scale_by_power_of_two(context: Any, value: Any, shifted_exponent: Any) -> Any:
    """value · 2^k, where k is the integer in the low bits of `shifted_exponent`."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        bits = ir.IntType(64)
        exponent = builder.shl(builder.bitcast(operands[1], bits), bits(52))
        scaled = builder.add(builder.bitcast(operands[0], bits), exponent)
        return builder.bitcast(scaled, ir.DoubleType())

    return types.float64(value, shifted_exponent), generate


def _viewer(kind: Any) -> Any:
    """view(base, offset, shape): the array `offset` numbers after a pointer or an address.

    Numba's own `carray` needs the reference counting that compiled code here does without.
    """

    def view(context: Any, base: Any, offset: Any, shape: Any) -> Any:
        array_type = types.Array(kind, len(shape), "C")

        def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            array = context.make_array(array_type)(context, builder)
            cast = builder.bitcast if isinstance(base, types.CPointer) else builder.inttoptr
            data = builder.gep(cast(operands[0], array.data.type), [operands[1]])
            lengths, strides = cgutils.unpack_tuple(builder, operands[2]), [ir.IntType(64)(8)]
            for length in lengths[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            context.populate_array(
                array, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=None
            )
            return array._getvalue()

        return array_type(base, types.int64, types.UniTuple(types.int64, len(shape))), generate

    return intrinsic(view)


floats_at, integers_at = _viewer(types.float64), _viewer(types.int64)
