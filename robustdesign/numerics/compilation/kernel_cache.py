"""The disk cache of compiled kernels, built on numba's own.

It adds what numba's lacks. A kernel is compiled again when anything that it calls has changed,
and for each kind of processor. A read-only installation or a damaged file never stops a run. The
wait for the compiler is announced, once for each installation.

Importing this module raises ImportError or AttributeError if numba lacks a name that it uses.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import caching
from numba.extending import is_jitted

attrgetter(
    "FunctionCache._impl_class",
    "FunctionCache._load_overload",
    "FunctionCache.cache_path",
    "FunctionCache.flush",
    "IndexDataCacheFile._load_index",
    "InTreeCacheLocator.from_function",
    "InTreeCacheLocator.ensure_cache_path",
)(caching)

_announced = False


def _ingredients(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """Yield all that decides the machine code of `function`: comments and docstrings do not."""
    seen.add(function)
    code = function.__code__
    constants = code.co_consts[1:] if function.__doc__ else code.co_consts
    yield code.co_code + repr((function.__name__, code.co_names, function.__defaults__)).encode()
    yield repr([getattr(each, "co_code", each) for each in constants]).encode()
    for name in code.co_names:
        value = function.__globals__.get(name)
        if is_jitted(value):
            if value.py_func not in seen:
                yield from _ingredients(value.py_func, seen)
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        elif isinstance(value, int | float | complex | tuple):
            yield repr(value).encode()
        elif getattr(value, "__module__", "").startswith("robustdesign"):
            yield Path(str(sys.modules[value.__module__].__file__)).read_bytes()


@cache
def _processor() -> str:
    """Name the processor that code is made for: machines that share a folder may differ."""
    config: Any = numba.config
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask this kind of processor.
        features = ""
    host = llvm.get_process_triple(), llvm.get_host_cpu_name(), features
    return repr((*host, config.CPU_NAME, config.CPU_FEATURES, bool(config.ENABLE_AVX)))


def _fingerprint(function: Callable[..., Any], options: str) -> str:
    digest = hashlib.sha256((options + _processor()).encode())
    digest.update(Path(__file__).with_name("codegen.py").read_bytes())
    for ingredient in _ingredients(function, set()):
        digest.update(ingredient)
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

    def __init__(self, function: Callable[..., Any], options: str) -> None:
        super().__init__(function)
        # With the hash in the name, two versions that share a folder never swap their code.
        stamp = _fingerprint(function, options)
        name = f"{function.__name__}.{sys.implementation.cache_tag}-{stamp[:12]}"
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if numba.version_info.short != (0, 68):
            return super().load_overload(sig, target_context)
        # numba would first import its whole compiler, which takes a second in every process.
        # Only this version is known to do without.
        return self._load_overload(sig, target_context)


class KernelCache(caching.NullCache):
    """Goes to the disk only on a kernel's first call, and never fails because of the disk."""

    def __init__(self, function: Callable[..., Any], options: str) -> None:
        self._function, self._options = function, options
        self._disk: _DiskCache | None = None

    def is_empty(self) -> bool:
        """Whether the disk could hold this kernel, and does not."""
        try:
            return not _DiskCache(self._function, self._options)._cache_file._load_index()
        except Exception:  # No writable folder, or a damaged file.
            return False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled kernel, or None if numba has to compile it."""
        try:
            self._disk = _DiskCache(self._function, self._options)
            compiled = self._disk.load_overload(sig, target_context)
        except Exception:  # No writable folder, or a damaged file, which can raise anything.
            _announce(kept=self._disk is not None)
            return None
        if compiled is None and sys.stderr is not None and _is_first_compilation(self._function):
            _announce(kept=True)
        return compiled

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep a compiled kernel, if the disk allows."""
        if self._disk is None:
            return
        with contextlib.suppress(Exception):
            try:
                self._disk.save_overload(sig, cres)
            except Exception:  # A damaged index: start a new one.
                self._disk.flush()
                self._disk.save_overload(sig, cres)


def _is_first_compilation(function: Callable[..., Any]) -> bool:
    """Say whether this installation has compiled nothing before, and leave a mark that it has."""
    # Any failure costs only a repeated announcement.
    with contextlib.suppress(Exception):
        top = Path(str(sys.modules[function.__module__.partition(".")[0]].__file__))
        files = sorted(top.parent.rglob("*.py"))
        installation = [sys.version, numba.__version__, *(f.stat().st_mtime_ns for f in files)]
        kinds: Any = _CacheImpl._locator_classes
        locators = (kind.from_function(function, str(top)) for kind in kinds)
        folder = Path(next(filter(None, locators)).get_cache_path())
        mark = folder / f"announced-{hashlib.sha256(repr(installation).encode()).hexdigest()[:12]}"
        if mark.exists():
            return False
        mark.touch()
    return True


def _announce(kept: bool) -> None:
    global _announced
    note = (
        "each part once, when it is first needed"
        if kept
        else "set NUMBA_CACHE_DIR to a writable folder to keep them"
    )
    if not _announced and sys.stderr is not None:
        print(f"robustdesign: compiling its solvers ({note})...", file=sys.stderr, flush=True)
    _announced = True
