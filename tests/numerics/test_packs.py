"""Packs against numpy: as vector instructions, and as the plain numbers that they fall back to."""

import subprocess
import sys

import pytest

KERNEL = """
import numpy as np
from robustdesign.numerics.compilation.jit import kernel
from robustdesign.numerics.packs import *

@kernel
def run(x, y, out):
    sums, real_sums = filled(0j), filled(0.0)
    for j in range(0, len(x), COMPLEXES):
        a, b = load(x, j), load_from(y, j, 3)
        store(out, j, (2 - 3j) * a - 0.5 * conjugate(b) + products(a, b))
        sums += a
        real_sums += real_products(a, b)
    return total(sums) + 1j * total(real_sums)

x, y, out = np.random.default_rng(0).normal(size=(3, 16)).view(complex)
result, b = run(x, y, out), y * (np.arange(8) >= 3)
assert np.allclose(out, (2 - 3j) * x - 0.5 * b.conj() + x * b.conj())
assert np.isclose(result, x.sum() + 1j * np.vdot(b, x).real)
print(COMPLEXES > 1)
"""
# numba itself needs the name, so it is hidden only while our module looks for it.
HIDE = """
from numba import extending
hidden = extending.__dict__.pop("type_callable")
import robustdesign.numerics.packs
extending.type_callable = hidden
"""


@pytest.mark.parametrize(
    ("first", "wide"), [("", "True"), (HIDE, "False")], ids=["vector", "plain"]
)
def test_operations_agree_with_numpy(tmp_path, first, wide):
    (tmp_path / "script.py").write_text(first + KERNEL)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.strip() == wide, done.stderr
