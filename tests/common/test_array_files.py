"""Matrices from NumPy and MATLAB files."""

import numpy as np
import pytest
from scipy.io import savemat

from robustdesign import InputError
from robustdesign.common.array_files import read_matrix

SWEEP = np.arange(12).reshape(2, 2, 3) * (1 + 2j)
OMEGA = np.array([0.1, 1, 10])
WRITERS = {
    "npz": lambda path, **arrays: np.savez_compressed(path, **arrays),
    "mat": lambda path, **arrays: savemat(path, arrays),
}
each_format = pytest.mark.parametrize("suffix", WRITERS)


@each_format
def test_a_sweep_with_its_frequencies(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"é m.{suffix}", response=SWEEP, omega=OMEGA)
    matrix, omega = read_matrix(path)
    assert np.array_equal(matrix, SWEEP) and np.array_equal(omega, OMEGA)


@each_format
def test_one_of_several_variables_must_be_named(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"m.{suffix}", first=SWEEP, second=2 * SWEEP)
    assert np.array_equal(read_matrix(path, "second").matrix, 2 * SWEEP)
    with pytest.raises(InputError, match=r"first.*second"):
        read_matrix(path)


@each_format
def test_a_cut_file_gets_our_error(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"m.{suffix}", M=SWEEP)
    whole = path.read_bytes()
    for length in range(0, len(whole) - 8, 23):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=path.name):
            read_matrix(path)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "m.npy", np.array([Trap()]), allow_pickle=True)
    with pytest.raises(InputError):
        read_matrix(tmp_path / "m.npy")
    assert not (tmp_path / "sprung").exists()
