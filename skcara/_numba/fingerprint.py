"""A digest of everything that gets compiled into a function.

Numba checks only a function's own file before it trusts its cache, and would keep running the old
code of a routine or a constant that an upgrade changed in another file. This digest follows the
names that the loaded code uses, so it needs no files and works from a zip archive too. An edit
changes it for the functions that the edit reaches, and for no others.
"""

import dis
import functools
import hashlib
import sys
from collections.abc import Iterator
from enum import EnumMeta
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

# Numba compiles its own version of these packages' functions, so only their names matter.
_FOREIGN = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}


def fingerprint(*values: Any) -> str:
    """Return a digest of functions, constants and Numba types, and of all that they refer to."""
    return hashlib.sha256(repr(_describe(values, set())).encode()).hexdigest()[:16]


def _describe(value: Any, seen: set[FunctionType]) -> Any:
    """Return nested lists of plain values, which print the same in every process."""

    def each(*parts: Any) -> list[Any]:
        return [_describe(part, seen) for part in parts]

    if isinstance(value, (type(None), int, float, str, bytes)):
        return value
    if isinstance(value, (tuple, list)):
        return each(getattr(value, "_fields", None), *value)
    if isinstance(value, dict):
        return each(*value.items())
    if isinstance(value, (set, frozenset)):
        return sorted(each(*value), key=repr)
    if isinstance(value, np.ndarray):
        return [str(value.dtype), value.shape, value.tobytes()]
    if isinstance(value, CodeType):
        return each(value.co_code, value.co_names, value.co_varnames, value.co_consts)
    if isinstance(value, numba.types.Type):  # Its name leaves out a named tuple's fields.
        return each(str(value), *(getattr(value, at, None) for at in ("instance_class", "types")))
    if isinstance(value, EnumMeta):
        return repr(value.__members__)
    if isinstance(value, type):
        fields = (getattr(value, at, None) for at in ("_fields", "_field_defaults", "bodies"))
        return each(value.__module__, value.__qualname__, *fields)
    if isinstance(value, FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        if value in seen or name.partition(".")[0] in _FOREIGN:
            return name
        seen.add(value)
        return each(name, *_referred_to(value))
    if hasattr(value, "__wrapped__"):  # A compiled function or an intrinsic.
        return each(getattr(value, "targetoptions", None), value.__wrapped__)
    if type(value).__repr__ is object.__repr__:  # That would print an address.
        return each(type(value), getattr(value, "__dict__", None))
    return value.__name__ if isinstance(value, ModuleType) else repr(value)


def _referred_to(function: FunctionType) -> Iterator[Any]:
    yield from (function.__code__, function.__defaults__, getattr(function, "bodies", None))
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    for name, *attributes in _global_names(function.__code__):
        value = function.__globals__.get(name)
        for attribute in attributes:
            if isinstance(value, ModuleType):
                value = getattr(value, attribute)
        yield value


@functools.cache
def _global_names(code: CodeType) -> list[list[str]]:
    """Return each global that `code` reads, with the attributes that it takes from it in turn."""
    names: list[list[str]] = []
    name: list[str] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            names.append(name := [instruction.argval])
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            name.append(instruction.argval)
        elif instruction.opname != "EXTENDED_ARG":
            name = []
        if isinstance(instruction.argval, CodeType):
            names += _global_names(instruction.argval)
    return names
