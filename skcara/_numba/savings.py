"""Three savings in Numba's compiler, which together halve its time. No result changes.

- Link-time optimisation. Numba optimises every function alone and emits machine code for it, and
  then does both again in each caller. Here a routine stays plain IR until a kernel links it.
- The signature of each operator and call is resolved once, and not at every use.
- Variables are not cleared after their last use, which serves only reference counting.

All use Numba's private parts. On any failure, `jit` compiles the function in Numba's own way.
"""

import contextlib
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

_SIGNATURES: dict[Any, Any] = {}


class _RoutineLibrary(JITCodeLibrary):
    """IR for kernels to link. It has no machine code, so there is no environment to set in it."""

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
        """Return the routine with all that it calls, for a caller compiled in Numba's own way."""
        module = self._final_module.clone()
        _link(self, module, "linkonce_odr", keep=set())
        return module


class _FunctionLibrary(JITCodeLibrary):
    add_llvm_module = _RoutineLibrary.add_llvm_module

    def finalize(self) -> None:
        own = {each.name for each in self._final_module.functions if not each.is_declaration}
        # With internal linkage, LLVM drops the arguments that a routine does not use.
        _link(self, self._final_module, "internal", keep=own)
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


def _link(library: Any, module: Any, linkage: str, keep: set[str]) -> None:
    """Link all that a library calls into `module`, and set the linkage of all but `keep`."""
    for other in _libraries_reached(library, set()):
        is_routine = isinstance(other, _RoutineLibrary)
        module.link_in(other._final_module if is_routine else other._get_module_for_linking(), True)
    for function in module.functions:
        if not (function.is_declaration or function.name in keep):
            function.linkage = linkage


def _libraries_reached(library: Any, seen: set[Any]) -> Iterator[Any]:
    for other in library._linking_libraries:
        if other not in seen:
            seen.add(other)
            yield other
            if isinstance(other, _RoutineLibrary):  # Any other has linked what it calls.
                yield from _libraries_reached(other, seen)


class _Lower(Lower):
    def delvar(self, name: str) -> None:
        pass


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name, lowering_class = "skcara_lowering", _Lower


@contextlib.contextmanager
def savings(compiler: Any, name: str) -> Iterator[None]:
    """Set up a compiler for one function. Numba's lock is held, so no other code is affected."""
    state, resolve = compiler.state, compiler.state.typingctx.resolve_function_type
    kind = _RoutineLibrary if state.flags.no_cpython_wrapper else _FunctionLibrary
    state.library, compiler.lowering = kind(state.targetctx.codegen(), name), _Lowering
    state.library.inlined = state.flags.forceinline
    state.library.enable_object_caching()

    def resolve_once(function: Any, args: Any, kws: Any) -> Any:
        key = function, tuple(args), tuple(dict(kws).items())
        if _SIGNATURES.get(key) is None:
            _SIGNATURES[key] = resolve(function, args, kws)
        return _SIGNATURES[key]

    state.typingctx.resolve_function_type = resolve_once
    try:
        yield
    finally:
        state.typingctx.resolve_function_type = resolve
