"""Compilation as a new process meets it: announced, cached, and never dependent on the disk."""

import os
import subprocess
import sys

import pytest

CALLEE = """
from robustdesign.numerics.jit import jit_in_place

@jit_in_place
def change(x):
    return x + 1
"""
CALLER = """
from callee import change
from robustdesign.numerics.jit import kernel

@kernel
def run(x):
    return change(x)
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


def test_mu_imports_no_heavy_library(tmp_path):
    script = (
        "import sys, robustdesign as rd\n"
        "assert rd.mu([[1, 2], [3, 4j]], [[-1, 0], [1, 0]]).verify()\n"
        "print({'control', 'cvxpy', 'matplotlib', 'optuna'} & set(sys.modules))"
    )
    assert call(tmp_path, script)[0] == "set()"
