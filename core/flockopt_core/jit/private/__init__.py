"""Everything that stands on Numba's private parts. Importing it fails if one of them is missing."""

from numba.core import base, caching, cgutils, cpu, typing

# These are first used in the middle of a compilation, which is too late to fall back.
_USED_LATER = {
    base.BaseContext: "cast get_abi_sizeof get_constant get_data_type get_dummy_value get_function "
    "get_value_type make_array make_tuple populate_array refresh unpack_value",
    caching.FunctionCache: "_index_key _load_overload",
    cgutils: "alloca_once get_or_insert_function unpack_tuple",
    cpu.CPUTargetOptions: "_nrt no_cfunc_wrapper no_cpython_wrapper",
    typing.Context: "resolve_function_type",
}
for _owner, _names in _USED_LATER.items():
    for _name in _names.split():
        getattr(_owner, _name)
