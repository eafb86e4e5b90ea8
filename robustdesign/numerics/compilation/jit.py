"""Compilation with numba: once, and cached on disk.

Three refinements reach into numba's internals: options that leave out what these kernels never
use, the quicker pipeline of `codegen`, and the cache of `kernel_cache`. Each is left out when a
name that it needs is missing, and plain numba then does its job.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Under NUMBA_DISABLE_JIT the kernels run as plain Python: slowly, and with the same results.
IS_INTERPRETED = bool(getattr(numba.config, "DISABLE_JIT", False))

# Reordering sums lets loops vectorise. NaN and Inf keep their meaning: the solvers test for them.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}
_CALLEE_OPTIONS: dict[str, Any] = {}

with contextlib.suppress(ImportError):
    from numba.core.cpu import CPUTargetOptions

    if all(
        hasattr(CPUTargetOptions, name)
        for name in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper")
    ):
        # Compiled code allocates nothing, so it need count no references.
        _OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True}
        _CALLEE_OPTIONS["no_cpython_wrapper"] = True

with contextlib.suppress(ImportError, AttributeError):
    from robustdesign.numerics.compilation.codegen import LeanCompiler

    _OPTIONS["pipeline_class"] = LeanCompiler

try:
    from robustdesign.numerics.compilation.kernel_cache import KernelCache
except (ImportError, AttributeError):
    _HAS_OWN_CACHE = False
else:
    _HAS_OWN_CACHE = True


def jit_in_place(function: Function) -> Function:
    """Compile a function that only compiled functions call. It cannot allocate arrays."""
    return cast(Function, numba.njit(**_OPTIONS, **_CALLEE_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile, on its first call, a function that Python calls.

    It runs without the GIL, and cannot allocate or return arrays.
    """
    if IS_INTERPRETED:
        return np.errstate(all="ignore")(function)
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if _HAS_OWN_CACHE and hasattr(compiled, "_cache"):
        options = {name: sorted(v) if isinstance(v, set) else v for name, v in _OPTIONS.items()}
        compiled._cache = KernelCache(function, repr(options))
    else:
        with contextlib.suppress(RuntimeError):  # No folder can be written.
            compiled = numba.njit(**_OPTIONS, cache=True)(function)
    return cast(Function, compiled)


def awaits_compiling(compiled: Any) -> bool:
    """Whether a kernel is yet to be compiled, and the cache on disk could pass it on."""
    cache: Any = getattr(compiled, "_cache", None)
    return hasattr(cache, "is_empty") and not compiled.signatures and cache.is_empty()
