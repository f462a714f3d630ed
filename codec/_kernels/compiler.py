"""The quick way to compile: numba's compiler, without the work that it would do twice.

By itself, numba optimizes a function and makes machine code of it, and does both again inside every
caller, and their callers. Here a function that a kernel calls is a *callee*: it stays plain LLVM
code until it is linked into the kernel that Python calls.

This is the only module that uses private parts of numba. `jit` does without it if it fails.
"""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar, cast

from llvmlite import binding
from numba import types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _KernelCode(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Skip optimizing each function, since the passes over the whole module repeat it."""
        module.data_layout = self._codegen._data_layout


class _CalleeCode(_KernelCode):
    def _optimize_final_module(self) -> None:
        """Keep the code for linking, and leave only the globals that numba goes on to set."""
        self._finalized = True
        code = self._get_module_for_linking()
        kept = (str(variable) for variable in code.global_variables if "NumbaEnv" in variable.name)
        self._final_module = binding.parse_assembly("\n".join(kept))


def _compiler_into(code_class: type) -> type:
    class Into(Compiler):  # type: ignore[misc]
        def __init__(self, typing: Any, target: Any, _library: Any, *arguments: Any) -> None:
            code = code_class(target.codegen(), "kernel")
            code.enable_object_caching()
            super().__init__(typing, target, code, *arguments)

    return Into


class Callee(CPUDispatcher):  # type: ignore[misc]
    """A function that is compiled only into the kernels that call it."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        all_options = _OPTIONS | {"no_cpython_wrapper": True} | options
        super().__init__(function, {}, all_options, pipeline_class=_compiler_into(_CalleeCode))

    def __call__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Refuse, since there is no machine code to jump to."""
        raise TypeError(f"{self.py_func.__name__} can be called only from a kernel")

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Type constants as variables, so that each new constant does not compile it again."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A compiled function that Python calls. Another kernel that calls it gets a `Callee`."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        self._callee = Callee(function, **options)
        super().__init__(
            function, {}, _OPTIONS | options, pipeline_class=_compiler_into(_KernelCode)
        )

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)

    def compile(self, signature: Any) -> Any:
        """Compile with garbage collection off, which saves a tenth of the time."""
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile(signature)
        finally:
            if was_enabled:
                gc.enable()


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads a kernel without setting up the whole compiler, which is half of a command's time."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # What cannot be loaded is compiled.
            rtsys.initialize(context)
            if (loaded := self._load_overload(signature, context)) is not None:
                return loaded
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # Whatever keeps it from being saved costs only the next start.
            super().save_overload(signature, compiled)


class QuickWay:
    """Compiles each function once, into the kernel that Python calls."""

    NAME = "quick"

    def kernel(self, function: F, *, allocates: bool, nogil: bool, cache: bool) -> F:
        compiled = Kernel(function, _nrt=allocates, nogil=nogil)
        if cache:
            compiled._cache = _QuickCache(function)
        return cast(F, compiled)

    def inlined(self, function: F) -> F:
        return cast(F, Callee(function, forceinline=True, _nrt=False))
