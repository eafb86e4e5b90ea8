"""Numeric arrays from NumPy and MATLAB files. Nothing in a file is ever unpickled."""

import io
import warnings
import zipfile
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, in_file
from robustdesign.common.files import read_bytes
from robustdesign.common.matlab_hdf5 import read_hdf5

MAX_BYTES = 2**30
_HDF5_SIGNATURE = b"\x89HDF"
_FREQUENCY_NAMES = ("omega", "w")
_SAVE_MATRICES = (
    "Save plain matrices instead: [A,B,C,D] = ssdata(sys); save('plant.mat','A','B','C','D') "
    "for a model, or M = freqresp(sys,omega); save('M.mat','M','omega') for a response"
)


class MatrixFile(NamedTuple):
    """A matrix or sweep read from a file, with its frequencies if the file has them."""

    matrix: ComplexArray
    omega: RealArray | None


@dataclass(frozen=True)
class Contents:
    """The numeric variables of a file, and for each of the others what it is."""

    arrays: dict[str, NDArray[Any]]
    unreadable: dict[str, str]


def read_variables(path: str | PathLike[str]) -> Contents:
    """Read every variable of a .npy, .npz or MATLAB .mat file.

    The format is told from the contents, not the suffix. The one array of a .npy file is named
    after the file.

    Raises
    ------
    InputError
        If the file cannot be read, or holds no numeric variable.
    """
    with in_file(path):
        return _read(Path(path))


def read_matrix(path: str | PathLike[str], variable: str | None = None) -> MatrixFile:
    """Read a matrix ``(p, q)`` or a sweep ``(p, q, n)`` from a .npy, .npz or MATLAB .mat file.

    Parameters
    ----------
    path : path
    variable : str, optional
        The variable to read. By default the only one besides the frequencies, or else ``M``.

    Returns
    -------
    MatrixFile
        The matrix, and the variable ``omega`` (or ``w``) if the file has one.
    """
    with in_file(path):
        contents = _read(Path(path))
        return _with_frequencies(contents, _choose(contents, variable))


def _with_frequencies(contents: Contents, name: str) -> MatrixFile:
    matrix = np.asarray(contents.arrays[name], dtype=np.complex128)
    if matrix.ndim == 0:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim not in (2, 3):
        raise InputError(f"{name!r} has shape {matrix.shape}; it must be (p, q) or (p, q, n)")
    frequencies = next((n for n in _FREQUENCY_NAMES if n in contents.arrays and n != name), None)
    if frequencies is None:
        return MatrixFile(matrix, None)
    omega = contents.arrays[frequencies].ravel()
    count = matrix.shape[2] if matrix.ndim == 3 else 1
    if np.iscomplexobj(omega) or np.isnan(omega).any():
        raise InputError(f"{frequencies!r} must hold real frequencies")
    if omega.size != count:
        raise InputError(
            f"{frequencies!r} has {omega.size} frequencies, but {name!r} has shape "
            f"{matrix.shape}; frequency must be the last axis",
        )
    return MatrixFile(matrix, omega.astype(np.float64))


def _choose(contents: Contents, variable: str | None) -> str:
    listing = ", ".join(repr(name) for name in contents.arrays)
    if variable is not None:
        if variable in contents.arrays:
            return variable
        if variable in contents.unreadable:
            raise InputError(f"{variable!r} is {contents.unreadable[variable]}")
        raise InputError(f"there is no variable {variable!r}; the file has {listing}")
    names = [n for n in contents.arrays if n not in _FREQUENCY_NAMES]
    if len(contents.arrays) == 1 and not contents.unreadable:
        return next(iter(contents.arrays))
    if len(names) == 1:
        return names[0]
    if "M" in names:
        return "M"
    if not names and contents.unreadable:
        raise _nothing_numeric(contents)
    raise InputError(f"the file has several variables ({listing}); name the one to use")


def _read(path: Path) -> Contents:
    data = read_bytes(path, MAX_BYTES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            contents = _sort(_decode(path, data))
    except InputError:
        raise
    except Exception as error:  # The decoders raise a dozen unrelated types on damaged input.
        raise InputError(f"the file is damaged or incomplete ({error}); save it again") from None
    if not contents.arrays:
        raise _nothing_numeric(contents)
    return contents


def _decode(path: Path, data: bytes) -> dict[str, Any]:
    if data.startswith(b"\x93NUMPY"):
        return {path.stem: _read_npy(io.BytesIO(data))}
    if data.startswith(b"PK"):
        return _read_npz(io.BytesIO(data))
    if data.startswith(b"MATLAB 7.3") or _HDF5_SIGNATURE in (data[:4], data[512:516]):
        return _read_hdf5(io.BytesIO(data))
    if data.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return _read_mat(io.BytesIO(data))
    raise InputError("this is not a .npy, .npz or MATLAB .mat file")


def _read_npz(source: IO[bytes]) -> dict[str, Any]:
    with zipfile.ZipFile(source) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if sum(member.file_size for member in members) > MAX_BYTES:
            raise _too_large()
        variables = {}
        for member in members:
            with archive.open(member) as file:
                variables[member.filename.removesuffix(".npy")] = _read_npy(file)
        return variables


def _read_npy(file: IO[bytes]) -> NDArray[Any] | None:
    """Read one array in .npy format, or return None if it is pickled."""
    npy = np.lib.format
    header = (
        npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        return None
    if np.prod(shape, dtype=float) * dtype.itemsize > MAX_BYTES:
        raise _too_large()
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_mat(file: IO[bytes]) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.sparse import issparse

    variables = {}
    for name, value in loadmat(file).items():
        if name.startswith("__"):
            continue
        if issparse(value) and np.prod(value.shape, dtype=float) * 16 > MAX_BYTES:
            raise _too_large()
        variables[name] = value.toarray() if issparse(value) else value
    return variables


def _read_hdf5(file: IO[bytes]) -> dict[str, Any]:
    sizes: list[float] = []

    def reserve(size: float) -> None:
        sizes.append(size)
        if sum(sizes) > MAX_BYTES:
            raise _too_large()

    return read_hdf5(file, reserve)


def _sort(variables: dict[str, Any]) -> Contents:
    contents = Contents({}, {})
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            kind = np.complex128 if value.dtype.kind == "c" else np.float64
            contents.arrays[name] = np.asarray(value, dtype=kind)
        elif value is None:
            contents.unreadable[name] = "a pickled Python object, never loaded; save numeric arrays"
        elif type(value).__name__ in ("MatlabOpaque", "MatlabObject"):
            contents.unreadable[name] = (
                f"a MATLAB object (such as ss, tf or frd), which only MATLAB can decode. "
                f"{_SAVE_MATRICES}"
            )
        else:
            contents.unreadable[name] = "text, a cell or a struct; save plain numeric matrices"
    return contents


def _nothing_numeric(contents: Contents) -> InputError:
    if not contents.unreadable:
        return InputError("the file holds no variables")
    kinds = sorted(contents.unreadable.values(), key=lambda kind: _SAVE_MATRICES not in kind)
    return InputError(f"the file holds no numeric matrix, only {kinds[0]}")


def _too_large() -> InputError:
    return InputError(f"the data is larger than the limit of {MAX_BYTES // 2**30} GiB; split it")
