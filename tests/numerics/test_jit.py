"""Compilation as a new process meets it: announced, cached, and never dependent on the disk."""

import os
import subprocess
import sys

import pytest

CALLEE = """
from robustdesign.numerics.compilation.jit import jit_in_place

@jit_in_place
def change(x):
    return x + 1
"""
CALLER = """
from callee import change
from robustdesign.numerics.compilation.jit import kernel

@kernel
def run(x):
    return change(x)

@kernel
def later(x):
    return -x
"""


@pytest.fixture
def install(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE)
    (tmp_path / "caller.py").write_text(CALLER)
    return tmp_path


def call(folder, script="import caller; print(caller.run(1))", **variables):
    """Return what a new process prints, and whether it says that it compiles."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=folder,
        env=environment | {name: str(value) for name, value in variables.items()},
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout.strip(), "compiling" in done.stderr


def test_compiles_once_and_again_after_damage_or_a_change_in_a_callee(install):
    assert call(install) == ("2", True)
    assert call(install) == ("2", False)
    for file in install.glob("__pycache__/*.nb?"):
        file.write_bytes(b"damaged")
    assert call(install) == ("2", True)
    assert call(install) == ("2", False)
    (install / "callee.py").write_text(CALLEE.replace("x + 1", "x + 10"))
    assert call(install) == ("11", True)


@pytest.mark.skipif(os.name != "posix", reason="relies on HOME and on POSIX permissions")
def test_read_only_install_without_a_home_uses_a_private_temporary_folder(install):
    # A file in the place of a folder stops even root from writing there.
    blocked = install / "__pycache__"
    blocked.touch()
    assert call(install, HOME=blocked, TMPDIR=install) == ("2", True)
    assert call(install, HOME=blocked, TMPDIR=install) == ("2", False)
    (cache,) = install.glob("robustdesign-cache-*")
    cache.chmod(0o777)
    assert call(install, HOME=blocked, TMPDIR=install) == ("2", True)


def test_compilation_is_announced_once_for_all_kernels_and_comments_cost_none(install):
    assert call(install) == ("2", True)
    script = "import caller; print(caller.{0}(1), len(caller.{0}.stats.cache_misses))"
    assert call(install, script.format("later")) == ("-1 1", False)
    (install / "callee.py").write_text("# A comment.\n" + CALLEE)
    assert call(install, script.format("run")) == ("2 0", False)


@pytest.mark.parametrize(
    "names",
    [
        "caching.NullCache codegen.JITCodeLibrary",
        "caching.Cache._load_overload compiler.CompilerBase.compile_extra cpu.CPUTargetOptions",
    ],
)
def test_plain_numba_does_the_work_when_its_internals_are_renamed(install, names):
    # numba itself needs the names, so they are hidden only while our module looks for them.
    script = f"""
import pkgutil, numba
hidden = [("numba.core." + name).rpartition(".")[::2] for name in {names.split()}]
hidden = [(pkgutil.resolve_name(owner), name) for owner, name in hidden]
values = [getattr(*each) for each in hidden]
for each in hidden: delattr(*each)
from robustdesign.numerics.compilation import jit
for each, value in zip(hidden, values): setattr(*each, value)
import caller
cache = type(caller.run._cache).__module__
print(caller.run(1), cache, "pipeline_class" in jit._OPTIONS, jit.awaits_compiling(caller.later))
"""
    assert call(install, script)[0] == "2 numba.core.caching False False"
    assert list(install.glob("__pycache__/*.nbc"))


def test_mu_imports_no_heavy_library(tmp_path):
    script = (
        "import sys, robustdesign as rd\n"
        "assert rd.mu([[1, 2], [3, 4j]], [[-1, 0], [1, 0]]).verify()\n"
        "print({'control', 'cvxpy', 'matplotlib', 'optuna'} & set(sys.modules))"
    )
    assert call(tmp_path, script)[0] == "set()"


def test_another_processor_gets_code_of_its_own(install):
    call(install)
    kept = set(install.rglob("*.nbi"))
    assert call(install, NUMBA_CPU_NAME="generic")[0] == "2" and set(install.rglob("*.nbi")) > kept


def test_the_solvers_run_without_the_compiler(tmp_path):
    """For a rank-one matrix u v^T with real entries, mu is the sum of |u_i v_i|."""
    script = (
        "import robustdesign as rd\n"
        "for blocks in [[1, 0], [1, 0]], [[-1, 0], [1, 0]]:\n"
        "    bounds = rd.mu([[3, 1], [-6, -2]], blocks)\n"
        "    print(round(bounds.lower, 5), round(bounds.upper, 5))"
    )
    assert call(tmp_path, script, NUMBA_DISABLE_JIT=1)[0].split() == ["5.0"] * 4
