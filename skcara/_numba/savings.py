"""Savings in Numba's compiler, which together halve its time. No result changes.

- Link-time optimisation. Numba optimises every function alone and emits machine code for it, and
  then does both again in each caller. Here a routine stays plain IR until its caller links it.
- The signature of each operator and call is resolved once, and not at every use.
- There is no reference counting, so variables are not cleared after their last use.
- Passes and wrappers that we do not use are left out.

All use Numba's private API. On any failure, `jit` compiles the function without them.
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.untyped_passes import DeadBranchPrune, IRProcessing

# These passes serve closures, with blocks, literals, inlining of Numba's IR and reference counting.
_UNUSED = ("Inline", "MakeFunctionToJit", "WithLifting", "Literal", "FindLiterally", "IRLegal")


class _RoutineLibrary(JITCodeLibrary):
    """IR for callers to link. It has no machine code, so there is no environment to set in it."""

    codegen = SimpleNamespace(set_env=lambda *_: None)
    inlined = True

    def add_llvm_module(self, module: Any) -> None:
        self._final_module.link_in(module)

    def add_ir_module(self, module: Any) -> None:
        for function in () if self.inlined else module.functions:
            if not (function.is_declaration or "alwaysinline" in function.attributes):
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _get_module_for_linking(self) -> Any:
        return self._final_module


class _FunctionLibrary(JITCodeLibrary):
    add_llvm_module = _RoutineLibrary.add_llvm_module

    def finalize(self) -> None:
        module = self._final_module
        own = {each.name for each in module.functions if not each.is_declaration}
        for other in _libraries_reached(self, set()):
            module.link_in(other._get_module_for_linking(), True)
        for function in module.functions:
            if not (function.is_declaration or function.name in own):
                function.linkage = "internal"  # LLVM then drops the arguments that are not used.
        self._optimize_final_module()
        self._finalize_final_module()

    def _optimize_final_module(self) -> None:
        if not hasattr(llvm, "create_pass_builder"):  # Before Numba 0.61.
            return super()._optimize_final_module()
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization, options.slp_vectorization = True, False
        # Most loops are short. Unrolling them would take long to compile, and gain nothing.
        options.loop_unrolling, options.loop_interleaving = False, True
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


def _libraries_reached(library: Any, seen: set[Any]) -> Iterator[Any]:
    for other in library._linking_libraries:
        if other not in seen:
            seen.add(other)
            yield other
            if isinstance(other, _RoutineLibrary):  # Any other has linked what it calls.
                yield from _libraries_reached(other, seen)


class _Compiler(Compiler):
    """Numba's passes, less those for features that we do not use."""

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        passes = pipeline.passes
        pipeline.passes = [each for each in passes if not each[0].__name__.startswith(_UNUSED)]
        pipeline.add_pass_after(DeadBranchPrune, IRProcessing)  # For arguments that are None.
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        kind = _RoutineLibrary if state.flags.no_cpython_wrapper else _FunctionLibrary
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.inlined = state.flags.forceinline
        state.library.enable_object_caching()
        with _resolving_once(state.typingctx), _collector_paused():
            return super().compile_extra(function)


@contextlib.contextmanager
def _resolving_once(context: Any) -> Iterator[None]:
    """Remember each call's signature until the outermost compile ends, and Numba's lock with it.

    To resolve a call also chooses the code to link for it. After another library's compile, a
    remembered call would link that library's version, which `fastmath` may have made wrong for NaN.
    """
    if "resolve_function_type" in vars(context):
        yield
        return
    resolve, signatures = context.resolve_function_type, dict[Any, Any]()

    def resolve_once(function: Any, args: Any, kws: Any) -> Any:
        key = function, tuple(args), tuple(dict(kws).items())
        if (signature := signatures.get(key)) is None:
            signatures[key] = signature = resolve(function, args, kws)
        return signature

    context.resolve_function_type = resolve_once
    try:
        yield
    finally:
        del context.resolve_function_type


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Garbage collection takes a tenth of a compile. Pause it if the user has no second thread."""
    if pause := gc.isenabled() and sum(t.name != "skcara" for t in threading.enumerate()) == 1:
        gc.disable()
    try:
        yield
    finally:
        if pause:
            gc.enable()


def share_between_constants(dispatcher: Any) -> None:
    """Stop Numba from compiling a function again for each integer constant that it is given."""
    with contextlib.suppress(AttributeError):
        resolve = dispatcher.get_call_template
        plain = functools.partial(map, types.unliteral)
        dispatcher.get_call_template = lambda args, kws: resolve(tuple(plain(args)), kws)


# Options of `njit`, for functions that Python calls and for those that only compiled code calls.
OUTER = {"pipeline_class": _Compiler, "no_cfunc_wrapper": True, "no_rewrites": True, "_nrt": False}
INNER = {**OUTER, "no_cpython_wrapper": True}
