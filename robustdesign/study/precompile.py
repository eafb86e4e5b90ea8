"""A second process that compiles, on first use, the kernels that a study needs last."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from robustdesign.numerics.compilation.jit import awaits_compiling
from robustdesign.numerics.threads import available_cores
from robustdesign.simulation.integrator.stepper import advance
from robustdesign.ssv import MuSolver, parse_solver
from robustdesign.ssv.upper.fast import compile_interior_point
from robustdesign.ssv.upper.interior import minimise_levels
from robustdesign.study.study import Study, setup_of


@contextmanager
def compiling_ahead(solver: str | MuSolver, jobs: int | None, simulates: bool) -> Iterator[None]:
    """Fill the cache beside the work inside. That work compiles whatever is not there in time."""
    wanted = {
        "solver": parse_solver(solver).is_fast and awaits_compiling(minimise_levels),
        "simulator": simulates and awaits_compiling(advance),
    }
    parts, helper = [name for name in wanted if wanted[name]], None
    has_python = sys.executable and not hasattr(sys, "frozen")
    if parts and has_python and jobs != 1 and available_cores() > 1:
        command = [sys.executable, "-P", "-c", f"import {__name__} as m; m._compile({parts})"]
        quiet = subprocess.DEVNULL
        with suppress(OSError):
            helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


def _compile(parts: list[str]) -> None:
    sys.stderr = None  # The announcement, made only once, is left to the process that is seen.
    if "solver" in parts:
        compile_interior_point()
    if "simulator" in parts:
        study = Study(
            plant={"G": "1/(s+1)"},
            controllers={"unit": {"type": "transfer", "K": 1}},
            scenarios={"step": {"duration": 1, "setpoints": {"y1": 1}}},
        )
        setup = setup_of(study)
        setup.scenarios["step"].run(setup.structures["unit"], {})
