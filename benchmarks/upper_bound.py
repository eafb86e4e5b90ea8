"""Speed of the ``fast`` upper bound against SLICOT's AB13MD, and how it scales.

Run ``python benchmarks/upper_bound.py`` on a quiet machine; it needs slycot (the ``benchmark``
extra). Each figure is a ratio of two times taken in this run. It exits with 1 if a target is
missed. Name parts to run only those: speed, repeated, lower, threads, growth, compile.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import slycot
from targets import Row, run_parts, seconds

from robustdesign.benchmarking.cases import random_sweep
from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.threads import available_cores
from robustdesign.ssv import Block, Complex, Full, Real, mu
from robustdesign.ssv.blocks import structure_of
from robustdesign.ssv.lower.search import lower_bounds
from robustdesign.ssv.upper.scalings import Scalings

SEEDS = (0, 1, 2)
POINTS = 200
# AB13MD starts cold at each frequency, so an even sample gives its time per frequency.
PEER_SECONDS = 3.0


class Case(NamedTuple):
    """Sweeps of one structure, and the speed-up over AB13MD that they must show."""

    name: str
    blocks: list[Block]
    sweeps: list[ComplexArray]
    speedup: float


def boiler(count: int) -> ComplexArray:
    """Return the set-point interconnection of Ivezić and Petrović (2010) with IMC r,d."""
    s = 1j * np.logspace(-4, 1, count)
    numerators = [
        [[0.048, 0], [1.119e-3, -0.8247e-3, 0]],
        [[-0.386, 0], [1.92e-3, -1.71e-3, 0.2007e-3]],
    ]
    plant = np.array([[np.polyval(entry, s) for entry in row] for row in numerators])
    plant = (plant / np.polyval([100, 10.8, 0.08, 0], s)).transpose(2, 0, 1)
    (a, b), (c, d) = numerators
    zeros = np.roots(np.polysub(np.polymul(a, d), np.polymul(b, c)))
    allpass = np.prod([(z - s) / (z + s) for z in zeros if z.real > 0], axis=0)
    filters = [(82.28 * s + 1) / (72.76 * s + 1) ** 3, (195.10 * s + 1) / (40.37 * s + 1) ** 3]
    tracking = (allpass * np.array(filters)).T[:, :, None] * np.eye(2)
    imc = np.linalg.solve(plant, tracking)
    error = (0.25 * (50 * s + 1) / (50 * s))[:, None, None] * (np.eye(2) - tracking)
    return np.block([[-0.1 * imc @ plant, imc], [-0.1 * error @ plant, error]]).transpose(1, 2, 0)


def cases() -> list[Case]:
    """Return the structures that have speed targets."""
    random: list[tuple[str, list[Block], float]] = [
        ("8 complex scalars", [Complex(1)] * 8, 200),
        ("16 complex scalars", [Complex(1)] * 16, 200),
        ("sixteen 2x2 blocks", [Full(2)] * 16, 200),
        ("6 real scalars and a 2x2 block", [*[Real(1)] * 6, Full(2)], 100),
    ]
    return [Case("boiler, 4x4", [Complex(1), Complex(1), Full(2)], [boiler(1000)], 100)] + [
        Case(
            name,
            blocks,
            [random_sweep(sum(b.rows for b in blocks), s, POINTS) for s in SEEDS],
            speedup,
        )
        for name, blocks, speedup in random
    ]


def seconds_each(case: Case, lower: bool) -> float:
    """Return our time per frequency on one thread."""
    runs = [partial(mu, sweep, case.blocks, lower=lower, jobs=1) for sweep in case.sweeps]
    return sum(map(seconds, runs)) / sum(sweep.shape[2] for sweep in case.sweeps)


def ab13md(sweep: ComplexArray, blocks: list[Block], budget: float) -> tuple[RealArray, float]:
    """Return AB13MD's bounds, NaN where the budget left it out, and its time per frequency."""
    sizes = np.array([block.rows for block in blocks])
    kinds = np.array([1 if isinstance(block, Real) else 2 for block in blocks])
    count = sweep.shape[2]
    probe = seconds(lambda: slycot.ab13md(sweep[:, :, count // 2], sizes, kinds), 1)
    chosen = np.linspace(0, count - 1, int(np.clip(budget / probe, 5, count))).round().astype(int)
    bounds = np.full(count, np.nan)
    begin = time.perf_counter()
    bounds[chosen] = [slycot.ab13md(sweep[:, :, n], sizes, kinds)[0] for n in chosen]
    return bounds, (time.perf_counter() - begin) / len(chosen)


def speed() -> Iterator[Row]:
    """Compare time and tightness with AB13MD."""
    for case in cases():
        ratios, times, failures = [], [], 0
        for sweep in case.sweeps:
            theirs, each = ab13md(sweep, case.blocks, PEER_SECONDS / len(case.sweeps))
            ours = mu(sweep, case.blocks, lower=False, jobs=1)
            failures += ours.failed.sum() + (not ours.verify())
            ratios.append((ours.upper / theirs)[~np.isnan(theirs)] - 1)
            times.append(each)
        excess, peer, own = np.concatenate(ratios), np.mean(times), seconds_each(case, False)
        note = f"{own * 1e6:,.1f} us against {peer * 1e6:,.0f} us per frequency"
        yield Row(f"{case.name}: times faster than AB13MD", peer / own, case.speedup, note=note)
        note = f"at {len(excess)} frequencies; at best {excess.min():.1e}"
        yield Row("  bound over AB13MD's, less 1, at worst", excess.max(), most=1e-6, note=note)
        yield Row("  failed frequencies and certificates", failures, most=0)


def repeated() -> Iterator[Row]:
    """Measure repeated real blocks, which AB13MD does not take, in singular value computations."""
    blocks = [*[Real(6)] * 4, Full(2)]
    sweep = random_sweep(26, 0, POINTS)
    stack = np.ascontiguousarray(sweep.transpose(2, 0, 1))
    svd = seconds(lambda: np.linalg.svd(stack, compute_uv=False)) / POINTS
    # Frequencies far apart get no start from their neighbours.
    for name, part in (("in a sweep", sweep), ("far apart", sweep[:, :, ::20])):
        each = seconds(partial(mu, part, blocks, lower=False, jobs=1), 2) / part.shape[2]
        note = f"{each * 1e3:.1f} ms against {svd * 1e6:.0f} us"
        yield Row(f"four Real(6) and a 2x2 block, {name}: SVDs", each / svd, most=300, note=note)


def lower() -> Iterator[Row]:
    """Measure what the lower bound adds on complex structures, and on many real scalars."""
    for case in cases():
        if not any(isinstance(block, Real) for block in case.blocks):
            ratio = seconds_each(case, True) / seconds_each(case, False)
            yield Row(f"{case.name}: both bounds over the upper alone", ratio, most=3)
    case = Case("14 real scalars", [Real(1)] * 14, [random_sweep(14, s, POINTS) for s in SEEDS], 0)
    ratio = seconds_each(case, True) / seconds_each(case, False)
    note = f"both bounds take {ratio:.2f} times"
    yield Row(f"{case.name}: the lower bound over the upper", ratio - 1, most=3, note=note)
    bounds = mu(case.sweeps[0][:, :, ::2], case.blocks, jobs=1)
    scalings = Scalings(*(x.transpose(2, 0, 1) for x in (bounds.d_rows, bounds.d_cols, bounds.g)))
    stack, structure = bounds.matrix.transpose(2, 0, 1), structure_of(bounds.blocks)
    harder = lower_bounds(stack, structure, scalings, bounds.upper, 1, effort=20)[0]
    shortfall = 1 - bounds.lower / harder
    note = f"at worst {shortfall.max():.1e}"
    yield Row(
        "  below a search 20 times as long, on average", shortfall.mean(), most=1e-3, note=note
    )


def threads() -> Iterator[Row]:
    """Measure the gain from a second thread, on sweeps that take about a second."""
    for case in cases():
        count = int(1 / seconds_each(case, False))
        size = len(case.sweeps[0])
        sweep = boiler(count) if case.name.startswith("boiler") else random_sweep(size, 0, count)
        one, two = (seconds(partial(mu, sweep, case.blocks, lower=False, jobs=j)) for j in (1, 2))
        note = f"{count:,} frequencies, {available_cores()} cores"
        yield Row(f"{case.name}: two threads over one", one / two, 1.6, note=note)


def growth() -> Iterator[Row]:
    """Measure time and peak memory at 10,000 and at 100,000 frequencies."""
    times, peaks = [], []
    for count in (10_000, 100_000):
        run = partial(mu, boiler(count), [Complex(1), Complex(1), Full(2)], lower=False, jobs=1)
        times.append(seconds(run))
        tracemalloc.start()
        run()
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    name = "boiler: {} for 10 times the frequencies"
    yield Row(name.format("time"), times[1] / times[0], most=12, note=f"{times[1]:.2f} s")
    yield Row(name.format("memory"), peaks[1] / peaks[0], most=12, note=f"{peaks[1]:.0f} MB")


def compilation() -> Iterator[Row]:
    """Time a new process that computes both bounds, with an empty cache and then a full one."""
    script = (
        "from robustdesign.ssv import mu\n"
        "for first in ([1, 0], [-1, 0]): mu([[1, 2j], [3, 4]], [first, [1, 0]])"
    )
    with tempfile.TemporaryDirectory() as cache:
        run = partial(
            subprocess.run,
            [sys.executable, "-c", script],
            env={**os.environ, "NUMBA_CACHE_DIR": cache},
            check=True,
            capture_output=True,
        )
        cold, warm = seconds(run, 1), seconds(run, 1)
    note = f"a later process takes {warm:.1f} s in all"
    yield Row("seconds to compile both bounds", cold - warm, most=30, note=note)


PARTS = {
    "speed": speed,
    "repeated": repeated,
    "lower": lower,
    "threads": threads,
    "growth": growth,
    "compile": compilation,
}


if __name__ == "__main__":
    sys.exit(run_parts(PARTS, __doc__))
