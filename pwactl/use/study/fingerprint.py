"""A digest of any object by its contents, which is the same in every process.

The user's own classes and functions count by their code and by all that it refers to. Those of an
installed library count by name and version.
"""

import dis
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any
from uuid import uuid4

import cloudpickle
import numpy as np

import pwactl

_ATOMS = (type(None), type(...), bool, int, float, complex, str, bytes)
_IMMUTABLE_TYPE = 1 << 8  # the flag of a class that is written in C
_BOOKKEEPING = {
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__"),
    *("__dict__", "__weakref__", "__slotnames__", "__module__", "__firstlineno__", "_abc_impl"),
    *("__doc__", "__annotations__", "__dataclass_fields__", "__warningregistry__"),
}


def fingerprint(value: Any) -> str:
    """Hex digits that change whenever ``value`` does. What cannot be read never matches."""
    try:
        return _digest(value, {}).hex()[:32]
    except Exception:
        return uuid4().hex


def _digest(value: Any, seen: dict[int, tuple[int, Any]]) -> bytes:
    """``seen`` numbers the objects met so far, to end cycles, and keeps them alive."""
    if type(value) in _ATOMS:
        content = ascii(value).encode()
    elif type(value) in (set, frozenset):
        content = b"".join(sorted(_digest(item, dict(seen)) for item in value))
    elif type(value) is np.ndarray and not value.dtype.hasobject:
        content = f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif type(value) is tuple:
        content = b"".join(_digest(item, seen) for item in value)
    elif id(value) in seen:
        content = f"object {seen[id(value)][0]}".encode()
    else:
        seen[id(value)] = len(seen), value
        content = _digest(_parts(value), seen)
    return hashlib.sha256(type(value).__name__.encode() + b":" + content).digest()


def _parts(value: Any) -> tuple[Any, ...]:
    """All that makes ``value`` what it is."""
    if type(value) in (list, dict):
        return tuple(value.items() if isinstance(value, dict) else value)
    if isinstance(value, ModuleType):
        return _release(value.__name__) or _members(value)
    if isinstance(value, type):
        return value.__name__, _release_of_class(value) or (value.__bases__, _members(value))
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        constants = tuple(value.co_consts)
        return value.co_code, value.co_exceptiontable, constants, value.co_names, value.co_varnames
    if isinstance(value, cached_property):
        return (value.func,)
    return _pickled_parts(value)


def _pickled_parts(value: Any) -> tuple[Any, ...]:
    reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):  # a global by name, such as a builtin or a cached function
        return recipe, getattr(value, "__module__", None), getattr(value, "__wrapped__", None)
    return tuple(
        tuple(part) if isinstance(part, Iterator) else _without_caches(value, part)
        for part in recipe
    )


def _without_caches(owner: Any, state: Any) -> Any:
    """The state but for cached properties, which tell only what was asked of the object."""
    if type(state) is not dict:
        return state
    kinds = {name: getattr(type(owner), str(name), None) for name in state}
    return {name: state[name] for name in state if not isinstance(kinds[name], cached_property)}


def _function_parts(function: FunctionType) -> tuple[Any, ...]:
    bound = function.__closure__, function.__defaults__, function.__kwdefaults__
    if release := _release(function.__globals__.get("__name__")):
        return function.__qualname__, release, bound if "<" in function.__qualname__ else None
    return function.__code__, bound, vars(function), tuple(_references(function, function.__code__))


def _references(function: FunctionType, code: CodeType) -> Iterator[Any]:
    """The globals that the code reads and the modules that it imports."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
            yield function.__globals__[step.argval]
        elif step.opname == "IMPORT_NAME":
            level, members = steps[index - 2].argval, steps[index - 1].argval
            name = resolve_name("." * level + step.argval, function.__globals__.get("__package__"))
            with suppress(ImportError):
                __import__(name, fromlist=members or ())
                yield import_module(name)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _references(function, constant)


def _members(owner: type | ModuleType) -> tuple[Any, ...]:
    names = sorted(vars(owner).keys() - _BOOKKEEPING)
    return tuple((name, vars(owner)[name]) for name in names)


def _release_of_class(cls: type) -> tuple[str, ...] | None:
    """A class that ``exec`` or a library's factory made names a module that does not hold it."""
    held = hasattr(sys.modules.get(cls.__module__), cls.__qualname__.partition(".")[0])
    return _release(cls.__module__) if held or cls.__flags__ & _IMMUTABLE_TYPE else None


@cache
def _release(module_name: str | None) -> tuple[str, ...] | None:
    """What identifies a module of an installed library, and None for the user's own code."""
    module = sys.modules.get(module_name or "")
    if module is None or module.__name__ == "__main__":
        return None
    name, package = module.__name__, module.__name__.partition(".")[0]
    if package == "pwactl":
        return name, pwactl.__version__
    if package in sys.builtin_module_names:
        return (name,)
    file = Path(getattr(module, "__file__", None) or "")
    libraries = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    if not file.is_file() or not any(map(file.is_relative_to, libraries)):
        return None
    version = getattr(sys.modules.get(package), "__version__", "")
    return name, str(version), hashlib.sha256(file.read_bytes()).hexdigest()
