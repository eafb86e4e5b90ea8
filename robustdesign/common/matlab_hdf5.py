"""The variables of a MATLAB v7.3 file, which is HDF5 behind a header of 512 bytes.

MATLAB stores arrays by columns, so their axes come out reversed. A complex array has the fields
``real`` and ``imag``, an empty one holds its sizes, and a sparse one is a group in compressed
columns. The attribute ``MATLAB_class`` tells numbers from text and from objects.
"""

from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}
_CONTAINERS = {"char", "cell", "struct"}


class MatlabObject:
    """Stands for an object, such as ``ss``, that only MATLAB can decode."""


def read_hdf5(file: IO[bytes], reserve: Callable[[float], None]) -> dict[str, Any]:
    """Return each variable as an array, a `MatlabObject`, or the name of what else it is.

    `reserve` is told the number of bytes of each array before it is read, and may refuse.
    """
    import h5py

    variables: dict[str, Any] = {}
    with h5py.File(file, "r") as root:
        for name in (name for name in root if not name.startswith("#")):
            # Links could lead to other files, which the user did not name.
            is_here = isinstance(root.get(name, getlink=True), h5py.HardLink)
            variables[name] = _variable(root[name], reserve) if is_here else "link"
    return variables


def _variable(item: Any, reserve: Callable[[float], None]) -> Any:
    stated = item.attrs.get("MATLAB_class", "")
    kind = stated.decode() if isinstance(stated, bytes) else str(stated)
    if kind and kind not in _NUMERIC:
        return kind if kind in _CONTAINERS else MatlabObject()
    if "MATLAB_sparse" in item.attrs:
        return _sparse(item, reserve)
    if not hasattr(item, "dtype"):
        return "group"
    if item.attrs.get("MATLAB_empty", 0):
        return np.zeros((0, 0))
    values = _array(item, reserve)
    # Plain HDF5, as h5py writes it, has no class and is stored by rows.
    return values.T if kind else values


def _array(dataset: Any, reserve: Callable[[float], None]) -> NDArray[Any]:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"the data of {dataset.name} is kept in another file")
    reserve(np.prod(dataset.shape, dtype=float) * max(dataset.dtype.itemsize, 8))
    values = np.asarray(dataset[()])
    is_complex = values.dtype.names == ("real", "imag")
    return values["real"] + 1j * values["imag"] if is_complex else values


def _sparse(group: Any, reserve: Callable[[float], None]) -> NDArray[Any]:
    import h5py

    if not all(isinstance(group.get(key, getlink=True), h5py.HardLink) for key in group):
        raise ValueError(f"the data of {group.name} is kept in another file")
    parts = {
        key: _array(group[key], reserve).ravel() for key in ("jc", "ir", "data") if key in group
    }
    counts: NDArray[Any] = np.diff(parts["jc"].astype(np.int64))
    rows, values = int(group.attrs["MATLAB_sparse"]), parts.get("data", np.zeros(0))
    if counts.sum() != len(values):
        raise ValueError(f"the sparse matrix {group.name} has the wrong number of entries")
    reserve(16.0 * rows * len(counts))
    matrix = np.zeros((rows, len(counts)), np.result_type(values, float))
    if len(values):
        matrix[parts["ir"].astype(np.int64), np.repeat(np.arange(len(counts)), counts)] = values
    return matrix
