"""Our solvers and their peers, in the form that the benchmark calls."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.ssv.blocks import Block, Full, Real, structure_of
from robustdesign.ssv.engine import mu

# A sweep (p, q, n) and its blocks in, n upper bounds out, with NaN where the solver failed.
Solver = Callable[[ComplexArray, tuple[Block, ...]], ArrayLike]
# ctrlsys is always installed, but its AB13MD hangs on some mixed problems that slycot's solves.
_SLICOT = "slycot" if find_spec("slycot") else "ctrlsys"


def _ours(solver: str, sweep: ComplexArray, blocks: tuple[Block, ...]) -> RealArray:
    bounds = mu(sweep, blocks, solver, lower=False, jobs=1)
    return np.where(bounds.failed, np.nan, bounds.upper)


def _ab13md(sweep: ComplexArray, blocks: tuple[Block, ...]) -> RealArray:
    if any(not isinstance(block, Full) and block.size > 1 for block in blocks):
        raise NotImplementedError("no repeated scalars")
    # AB13MD takes square blocks only. Rows and columns of zeros make them so, and leave mu alone.
    sizes = np.array([max(block.rows, block.cols) for block in blocks], np.int32)
    firsts = np.cumsum(sizes) - sizes
    rows = np.concatenate([f + np.arange(b.cols) for f, b in zip(firsts, blocks, strict=True)])
    cols = np.concatenate([f + np.arange(b.rows) for f, b in zip(firsts, blocks, strict=True)])
    square = np.zeros((sizes.sum(), sizes.sum(), sweep.shape[2]), complex, order="F")
    square[np.ix_(rows, cols)] = sweep
    kinds = np.array([1 if isinstance(block, Real) else 2 for block in blocks], np.int32)
    matrices = (square[:, :, n] for n in range(sweep.shape[2]))
    if _SLICOT == "slycot":
        import slycot

        return np.array([slycot.ab13md(matrix, sizes, kinds)[0] for matrix in matrices])
    import ctrlsys

    results = (ctrlsys.ab13md(matrix, sizes, kinds) for matrix in matrices)
    return np.array([np.nan if info else bound for bound, *_, info in results])


def _dkpy(sweep: ComplexArray, blocks: tuple[Block, ...]) -> RealArray:
    import dkpy

    if structure_of(blocks).has_real:
        raise NotImplementedError("no real blocks")
    theirs = [
        dkpy.ComplexFullBlock(block.rows, block.cols)
        if isinstance(block, Full) or block.size == 1
        else dkpy.ComplexDiagonalBlock(block.size)
        for block in blocks
    ]
    return dkpy.SsvLmiBisection(n_jobs=None).compute_ssv(sweep, theirs)[0]


class BuiltIn(NamedTuple):
    """A solver, and the package that it needs."""

    solve: Solver
    package: str

    @property
    def installed(self) -> bool:
        """Whether the package can be imported."""
        return find_spec(self.package) is not None


BUILT_IN = {
    "fast": BuiltIn(partial(_ours, "fast"), "numba"),
    "lmi": BuiltIn(partial(_ours, "lmi"), "clarabel"),
    "lmi:SCS": BuiltIn(partial(_ours, "lmi:SCS"), "scs"),
    "AB13MD": BuiltIn(_ab13md, _SLICOT),
    "dkpy": BuiltIn(_dkpy, "dkpy"),
}
