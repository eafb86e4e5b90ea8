"""Compilation with numba: once, cached on disk, and announced."""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching
from numba.core.dispatcher import Dispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and Inf keep their meaning: the solvers test for them.
# Compiled code allocates nothing, so it counts no references: quicker to compile and to call.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
# Two short cuts reach inside numba. A version that they were not tested on goes without them.
_SHORT_CUTS = numba.version_info.short == (0, 68)
if _SHORT_CUTS:
    from robustdesign.numerics.codegen import LeanCompiler

    _OPTIONS["pipeline_class"] = LeanCompiler


def jit_in_place(function: Function) -> Function:
    """Compile a function that only compiled functions call. It cannot allocate arrays."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile, on its first call, a function that Python calls.

    It runs without the GIL, and cannot allocate or return arrays.
    """
    compiled = numba.njit(**_OPTIONS)(function)
    if isinstance(compiled, Dispatcher):
        cast(Any, compiled)._cache = _LazyCache(function)
    return cast(Function, compiled)


def awaits_compiling(compiled: Any) -> bool:
    """Whether a kernel is yet to be compiled, and the cache on disk could pass it on."""
    if not isinstance(compiled, Dispatcher) or compiled.overloads:
        return False
    try:
        return not _DiskCache(compiled.py_func)._cache_file._load_index()
    except Exception:  # No writable folder, or a damaged file.
        return False


def _fingerprint(function: Callable[..., Any]) -> str:
    """Hash the files of `function` and all its callees; numba itself watches only the first."""
    seen, pending, constants = set(), [function], set()
    while pending:
        current = pending.pop()
        if current in seen:
            continue
        seen.add(current)
        for name in current.__code__.co_names:
            value = current.__globals__.get(name)
            if isinstance(value, Dispatcher):
                pending.append(value.py_func)
            elif isinstance(value, int | float):
                constants.add(f"{name}={value}")
    digest = hashlib.sha256(repr(sorted(constants)).encode())
    pipeline = str(Path(__file__).with_name("codegen.py"))
    for file in sorted({__file__, pipeline, *map(inspect.getfile, seen)}):
        digest.update(Path(file).read_bytes())
    return digest.hexdigest()


class _TemporaryLocator(caching.InTreeCacheLocator):
    """The last resort, when neither the installation nor the home folder can be written."""

    def get_cache_path(self) -> str:
        user = os.getuid() if hasattr(os, "getuid") else "user"
        return str(Path(tempfile.gettempdir(), f"robustdesign-cache-{user}"))

    def ensure_cache_path(self) -> None:
        folder = Path(self.get_cache_path())
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        # The cache holds code that will run, so nobody else may be able to write there.
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
            raise PermissionError(f"{folder} is not private")
        super().ensure_cache_path()


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _TemporaryLocator)  # type: ignore[assignment]


class _DiskCache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # With the hash in the name, two versions that share a folder never swap their code.
        stamp = _fingerprint(function)
        self._cache_file = caching.IndexDataCacheFile(
            self.cache_path, f"{self._impl.filename_base}-{stamp[:12]}", stamp
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if not _SHORT_CUTS:
            return super().load_overload(sig, target_context)
        # numba would first import its whole compiler, which takes a second in every process.
        return self._load_overload(sig, target_context)


class _LazyCache(caching.NullCache):
    """Goes to the disk only on a kernel's first call, and never fails because of the disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._disk: _DiskCache | None = None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        compiled = None
        # No writable folder, or a damaged file, which can raise anything when unpickled.
        with contextlib.suppress(Exception):
            self._disk = _DiskCache(self._function)
            compiled = self._disk.load_overload(sig, target_context)
        if compiled is None:
            _announce(cached=self._disk is not None)
        return compiled

    def save_overload(self, sig: Any, cres: Any) -> None:
        if self._disk is None:
            return
        with contextlib.suppress(OSError):
            try:
                self._disk.save_overload(sig, cres)
            except Exception:  # A damaged index: start a new one.
                self._disk.flush()
                self._disk.save_overload(sig, cres)


@cache
def _announce(cached: bool) -> None:
    note = "once only" if cached else "set NUMBA_CACHE_DIR to a writable folder to keep it"
    if sys.stderr is not None:
        print(f"robustdesign: compiling its solvers ({note})...", file=sys.stderr, flush=True)
