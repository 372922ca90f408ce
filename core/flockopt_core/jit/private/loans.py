"""Numba's end of `support/loans.pxd`. It has no public twin, since nothing else can unbox."""

from typing import Any

from llvmlite import ir
from numba import TypingError, types
from numba.extending import (
    NativeValue,
    intrinsic,
    make_attribute_wrapper,
    models,
    register_model,
    unbox,
)

_SIZES = types.UniTuple(types.int64, 4)
_WORD = ir.IntType(64)
_POINTER = ir.IntType(8).as_pointer()
_CALL = ir.FunctionType(_WORD, [_POINTER, _WORD, _WORD, _POINTER.as_pointer()])
_SLOT = ir.LiteralStructType([_CALL.as_pointer(), _WORD, ir.ArrayType(_WORD, len(_SIZES))])


class Borrowed(types.Type):
    """That of an argument with a method `_lend`, which gives a `Loan`."""

    def __init_subclass__(cls) -> None:
        register_model(cls)(_Model)
        make_attribute_wrapper(cls, "sizes", "_sizes")


class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: Borrowed) -> None:
        members = [("slot", types.voidptr), ("ticket", types.int64), ("sizes", _SIZES)]
        super().__init__(manager, kind, members)


@unbox(Borrowed)
def _borrow(kind: Borrowed, stepper: Any, c: Any) -> NativeValue:
    builder, api = c.builder, c.pyapi
    with builder.goto_entry_block():
        place = builder.alloca(c.context.get_value_type(kind))
    loan = api.call_method(stepper, "_lend")
    failed = builder.icmp_unsigned("==", loan, loan.type(None))
    with builder.if_then(builder.not_(failed), likely=True):
        address = api.object_getattr_string(loan, "address")
        pointer = api.long_as_voidptr(address)
        api.decref(address)
        slot = builder.load(builder.bitcast(pointer, _SLOT.as_pointer()))
        value = builder.insert_value(c.context.get_value_type(kind)(None), pointer, 0)
        for field in 1, 2:  # The ticket and the sizes.
            value = builder.insert_value(value, builder.extract_value(slot, field), field)
        builder.store(value, place)
    return NativeValue(builder.load(place), is_error=failed, cleanup=lambda: api.decref(loan))


@intrinsic
def call(typing: Any, stepper: Any, action: Any, arguments: Any) -> Any:
    """Call the slot, with a tuple of arrays, integers and Nones."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        slot, ticket = (builder.extract_value(given[0], field) for field in (0, 1))
        with builder.goto_entry_block():
            pointers = builder.alloca(_POINTER, len(arguments))
        for k, kind in enumerate(arguments):
            item = builder.extract_value(given[2], k)
            if isinstance(kind, types.Array):
                item = builder.bitcast(
                    context.make_array(kind)(context, builder, item).data, _POINTER
                )
            elif isinstance(kind, types.Integer):
                item = builder.inttoptr(context.cast(builder, item, kind, types.intp), _POINTER)
            elif isinstance(kind, types.NoneType):
                item = _POINTER(None)
            else:
                raise TypingError(f"flockopt cannot take a {kind} here")
            builder.store(item, builder.gep(pointers, [_WORD(k)]))
        function = builder.load(builder.bitcast(slot, _CALL.as_pointer().as_pointer()))
        return builder.call(function, [slot, ticket, given[1], pointers])

    return types.int64(stepper, types.int64, arguments), generate
