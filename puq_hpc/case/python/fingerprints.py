"""Tell Python callables apart, so that a run is resumed only with the functions that began it.

A fingerprint covers a function's code and all the data that it names. Whatever cannot be seen
through, such as a file that it reads or a compiled object, makes the fingerprint random.
"""

import dis
import functools
import hashlib
import sys
import types
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

MARK = "<python"

_PURE = {"builtins", "math", "cmath", "operator", "_operator", "functools", "itertools"}
_PURE |= {"numpy", "scipy"}
_IMPURE = {"open", "input", "eval", "exec", "globals", "vars", "getattr", "id", "hash"}
_IMPURE |= {"__import__", "__globals__", "__dict__", "ctypes", "ctypeslib", "io", "datasets"}
_IMPURE |= {"random", "stats", "load", "load_npz", "loadtxt", "genfromtxt", "fromfile", "fromregex"}
_IMPURE |= {"memmap", "open_memmap", "datetime64"}
_BOOKKEEPING = {"__dict__", "__weakref__", "__module__", "__doc__", "__repr__", "__firstlineno__"}
_BOOKKEEPING |= {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "__replace__"}
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range)


class _Opaque(Exception):
    """What this object does cannot be told from its contents."""


def fingerprint(function: Any) -> str:
    """Return a text that is the same in every process, if it can be, and no other callable's."""
    state = hashlib.sha256(repr(sys.version_info[:2]).encode())
    try:
        for token in _tokens(function, {}):
            state.update(b"%d:%b" % (len(token), token))
    except (_Opaque, RecursionError, ValueError):
        return f"{MARK} function that cannot be compared {uuid.uuid4().hex}>"
    return f"{MARK} function {state.hexdigest()[:32]}>"


def _tokens(value: Any, open_: dict[int, int]) -> Iterator[bytes]:
    """Yield a description of `value`. `open_` holds the depth of each object around it."""
    if type(value) in _PLAIN:
        yield repr(value).encode()
    elif id(value) in open_:
        yield b"@%d" % open_[id(value)]
    else:
        open_[id(value)] = len(open_)
        parts = _parts(value)
        yield f"{type(value).__name__}[{len(parts)}]".encode()
        for part in parts:
            yield from _tokens(part, open_)
        del open_[id(value)]


def _parts(value: Any) -> list[Any]:
    kind = type(value)
    if kind in (list, tuple):
        return list(value)
    if kind is dict:
        return list(value.items())
    if kind in (set, frozenset) and all(type(item) in _PLAIN for item in value):
        return sorted(value, key=repr)
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
    if name := _library_name(value):
        return [name]
    if kind is types.FunctionType:
        return _function_parts(value)
    if kind is types.CodeType:
        shape = value.co_varnames, value.co_argcount, value.co_kwonlyargcount, value.co_flags & 0xF
        return [value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, shape]
    if kind is functools.partial:
        return [value.func, value.args, value.keywords]
    if kind is np.vectorize:
        return [value.pyfunc, repr(value.otypes), value.excluded, value.signature]
    if kind is types.MethodType:
        return [value.__func__, value.__self__]
    if kind in (staticmethod, classmethod, property):
        return [value.fget if kind is property else value.__func__]
    if kind is type and _is_plain_class(value):
        members = {name: item for name, item in vars(value).items() if name not in _BOOKKEEPING}
        return [value.__name__, value.__bases__, members]
    if _is_plain_class(kind):
        return [kind, vars(value)]
    raise _Opaque


def _is_plain_class(kind: type) -> bool:
    """Tell whether a class is written in Python and keeps an instance's state in `__dict__`."""
    return kind is not object and all(
        "__slots__" not in vars(base) and base.__flags__ & 0x300 == 0x200  # on the heap, mutable
        for base in kind.__mro__[:-1]
    ) and kind.__basicsize__ <= _Plain.__basicsize__  # fmt: skip


class _Plain:
    """As large as an instance with no compiled part."""


def _library_name(value: Any) -> str | None:
    """Return the name of a module, function or class of a library that only computes."""
    if isinstance(value, types.ModuleType):
        return _pure(value.__name__)
    name = getattr(value, "__name__", None)
    homes = ("numpy", "scipy.special") if type(value) is np.ufunc else ()
    for home in (*homes, getattr(value, "__module__", None)):
        if not isinstance(home, str) or not isinstance(name, str):
            continue
        if home.partition(".")[0] in _PURE and getattr(sys.modules.get(home), name, None) is value:
            return _pure(f"{home}.{name}")
    return None


def _pure(name: str) -> str:
    if name.partition(".")[0] not in _PURE or _IMPURE.intersection(name.split(".")):
        raise _Opaque
    return name


def _function_parts(function: types.FunctionType) -> list[Any]:
    used = {}
    for instruction in _instructions(function.__code__):
        name = instruction.argval
        if instruction.opname == "IMPORT_NAME":
            _pure(name)
        elif instruction.opcode in dis.hasname:
            loads_global = "GLOBAL" in instruction.opname or instruction.opname == "LOAD_NAME"
            if loads_global and name in function.__globals__:
                used[name] = function.__globals__[name]
            elif name in _IMPURE:
                raise _Opaque
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, defaults, cells, used, vars(function)]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
