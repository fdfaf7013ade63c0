"""The decorators that compile functions with Numba.

Compiled functions run without Numba's reference counting, which costs more than a small step does.
So they never allocate: the caller passes in every array, scratch space included.

An option that is off is passed as None, and a branch on `argument is None` is then not compiled.

`savings` and `cache` use Numba's private API, and either can be absent. If a compile fails with
them, it is repeated on a copy of the function that uses only the public API.
"""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import numba
from numba.extending import is_jitted, overload

try:
    from skcara._numba.savings import INNER, OUTER, share_between_constants
except Exception:
    INNER, OUTER = {}, {}

F = TypeVar("F", bound=Callable[..., Any])

# Reassociation lets sums use the vector units. NaN and infinity keep their meaning.
_PUBLIC = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


class _TrueOnOtherThreads(threading.local):
    value = True

    def __bool__(self) -> bool:
        return self.value


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Ignore NUMBA_DISABLE_JIT on this thread.

    Users set it to debug their own code. Our compiled functions cannot run as plain Python.
    """
    if not (disabled := numba.config.DISABLE_JIT):
        yield
        return
    if not isinstance(disabled, _TrueOnOtherThreads):
        numba.config.DISABLE_JIT = disabled = _TrueOnOtherThreads()
    disabled.value = False
    try:
        yield
    finally:
        disabled.value = True


def _jit(function: Callable[..., Any], private: dict[str, Any], **options: Any) -> Any:
    with _jit_enabled():
        dispatcher = numba.njit(**_PUBLIC, **private, **options)(function)
    if private:
        share_between_constants(dispatcher)
    dispatcher.public_copy = functools.cache(lambda: _jit(_public_copy(function), {}, **options))
    return dispatcher


def _public_copy(function: Any) -> Any:
    """Copy a function, so that it calls the `public_copy` of each compiled function."""

    def replaced(scope: dict[str, Any]) -> dict[str, Any]:
        return scope | {at: copy(scope[at]) for at in function.__code__.co_names if at in scope}

    def copy(value: Any) -> Any:
        if isinstance(value, ModuleType) and any(map(is_jitted, vars(value).values())):
            vars(module := ModuleType(value.__name__)).update(replaced(vars(value)))
            return module
        return value.public_copy() if hasattr(value, "public_copy") else value

    scope = replaced(function.__globals__)
    return FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)


def compiled(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    dispatcher = _jit(function, OUTER, nogil=True)
    dispatcher.compile = first_choice = _jit_enabled()(dispatcher.compile)
    with contextlib.suppress(Exception):
        from skcara._numba.cache import FunctionCache

        dispatcher._cache = FunctionCache(dispatcher)
        first_choice = dispatcher._cache.compile

    def compile(signature: Any) -> Any:
        try:
            return first_choice(signature)
        except CancelledError:
            raise
        except Exception:
            with _jit_enabled():
                entry_point = (copy := dispatcher.public_copy()).compile(signature)
            logging.getLogger("skcara").debug("The first compile failed.", exc_info=True)
        _announce_fallback()
        with contextlib.suppress(Exception):  # Without this, every call would come here.
            dispatcher.add_overload(copy.overloads[signature])
        return entry_point

    dispatcher.compile = compile
    return dispatcher


@functools.cache
def _announce_fallback() -> None:
    logging.getLogger("skcara").warning(
        "skcara's faster compilation failed on Numba %s. Results are correct, but solvers are "
        "slower and are not cached. Upgrade skcara, or install an earlier Numba.",
        numba.__version__,
    )


def routine(function: F) -> F:
    """Compile a function that only compiled code calls. Its code exists once, never inlined."""
    return _jit(function, INNER)


def inline(function: F) -> F:
    """Compile a function that is too small to be worth a call, or is called from one place."""
    return _jit(function, INNER, forceinline=True)


def dispatch(declaration: Callable[..., Any], forceinline: bool = False) -> Any:
    """Declare a routine with one body for each kind of named tuple in its first argument.

    The body is chosen when the caller is compiled, so this costs nothing at run time and only the
    bodies in use are compiled. Add a body with `@name.register(Kind)`.
    """
    bodies: dict[type, Callable[..., Any]] = {}

    def declare(name: Any, private: dict[str, Any], prepare: Callable[[Any], Any]) -> Any:
        options = {**_PUBLIC, **private, "forceinline": forceinline}

        @overload(name, jit_options=options, strict=False)
        @functools.wraps(declaration)
        def choose(first: Any, *_: Any) -> Any:
            return prepare(bodies[first.instance_class])

        return name

    vars(declare(declaration, INNER, lambda body: body)).update(
        bodies=bodies,
        register=lambda kind: functools.partial(bodies.setdefault, kind),
        public_copy=functools.cache(lambda: declare(_public_copy(declaration), {}, _public_copy)),
    )
    return declaration


def inline_dispatch(declaration: Callable[..., Any]) -> Any:
    """Do as `dispatch` does, for bodies that are too small to be worth a call."""
    return dispatch(declaration, forceinline=True)
