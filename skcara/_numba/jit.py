"""How kernels are compiled.

Kernels run without Numba's reference counting, which costs more than a small step does. So they
never allocate: the caller passes in every array, scratch space included.

An option that is off is passed as None, and a branch on `argument is None` is then not compiled.

The cache and the `savings` use Numba's private parts. If either fails, that costs only time.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
from numba.core.compiler import Compiler
from numba.core.errors import TypingError
from numba.core.typed_passes import NativeLowering
from numba.core.untyped_passes import DeadBranchPrune, IRProcessing
from numba.extending import overload

F = TypeVar("F", bound=Callable[..., Any])

# Reassociation lets sums use the vector units. NaN and infinity keep their meaning.
_SHARED = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,
}
# These passes serve closures, with blocks, literal unrolling and inlining of Numba's own IR.
_UNUSED_PASSES = ("Inline", "MakeFunctionToJit", "WithLifting", "Literal", "FindLiterally")


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Set aside NUMBA_DISABLE_JIT, and the garbage collector, which would take a tenth of the time.

    Users set that variable to debug their own code. Kernels have no meaning as plain Python.
    """
    disabled, collecting = numba.config.DISABLE_JIT, gc.isenabled()
    numba.config.DISABLE_JIT = False
    gc.disable()
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled
        if collecting:
            gc.enable()


class _Compiler(Compiler):
    """Numba's passes, less those for features that kernels do not use."""

    lowering = NativeLowering

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._again = functools.partial(_Compiler, *args, **kwargs)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (self.lowering if kind is NativeLowering else kind, description)
            for kind, description in pipeline.passes
            if not kind.__name__.startswith(_UNUSED_PASSES)
        ]
        pipeline.add_pass_after(DeadBranchPrune, IRProcessing)  # For arguments that are None.
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with _compiling():
            try:
                from skcara._numba.savings import savings

                with savings(self, function.__qualname__):
                    return super().compile_extra(function)
            except TypingError:  # Part of how Numba infers types, and no fault of the savings.
                raise
            except Exception:
                return Compiler.compile_extra(self._again(), function)


_OUTER = {**_SHARED, "nogil": True, "pipeline_class": _Compiler}
_INNER = {**_SHARED, "no_cpython_wrapper": True, "pipeline_class": _Compiler}


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    with _compiling():
        dispatcher = numba.njit(**options)(function)
    # Numba would compile a routine again for each integer constant that it is called with.
    with contextlib.suppress(AttributeError):
        resolve = dispatcher.get_call_template
        plain = functools.partial(map, numba.types.unliteral)
        dispatcher.get_call_template = lambda args, kws: resolve(tuple(plain(args)), kws)
    return dispatcher


def compiled(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    dispatcher = _jit(function, **_OUTER)
    with contextlib.suppress(Exception):
        from skcara._numba.cache import FunctionCache

        dispatcher._cache = FunctionCache(dispatcher)
        dispatcher.compile = dispatcher._cache.compile
    return dispatcher


def routine(function: F) -> F:
    """Compile a function that only kernels call. It is never inlined, so its code exists once."""
    return _jit(function, **_INNER)


def inline(function: F) -> F:
    """Compile a function that is too small to be worth a call, or is called from one place."""
    return _jit(function, forceinline=True, **_INNER)


def dispatch(declaration: Callable[..., Any], forceinline: bool = False) -> Any:
    """Declare a routine with one body for each kind of named tuple in its first argument.

    The body is chosen when the caller is compiled, so this costs nothing at run time and a kernel
    compiles only the bodies that it uses. Add a body with `@name.register(Kind)`.
    """
    bodies: dict[type, Callable[..., Any]] = {}

    @overload(declaration, jit_options={**_INNER, "forceinline": forceinline}, strict=False)
    @functools.wraps(declaration)
    def choose(first: Any, *_: Any) -> Any:
        return bodies[first.instance_class]

    vars(declaration).update(
        bodies=bodies, register=lambda kind: functools.partial(bodies.setdefault, kind)
    )
    return declaration


def inline_dispatch(declaration: Callable[..., Any]) -> Any:
    """Do as `dispatch` does, for bodies that are too small to be worth a call."""
    return dispatch(declaration, forceinline=True)
