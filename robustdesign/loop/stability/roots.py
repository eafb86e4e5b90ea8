"""The stability of a loop with exact delays, from counts of its poles.

`winding` counts the closed-loop poles right of a vertical line. None right of a line just left of
the axis means stable, and integrators then need no detour. Any right of a line just right of the
axis means unstable. If poles lie between the two lines, the strip is narrowed down to rounding.

Where the loop gain through the delays does not roll off, the loop is of neutral type: it has
chains of poles that run up the plane at a fixed real part, which decides (Michiels and
Niculescu, 2007, chapter 1).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cache

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.loop.stability.result import STABLE, Stability, on_the_limit, undecided
from robustdesign.loop.stability.root_search import unstable_root
from robustdesign.loop.stability.winding import Count, CutLoop
from robustdesign.numerics.stacks import apply, product
from robustdesign.systems.frequencies import to_s_plane
from robustdesign.systems.majorant import Majorant, majorant_of
from robustdesign.systems.state_space import LinearSystem, poles_of

# Soundness: a root closer to the axis than this share of the fastest pole is not placed.
_ROUNDING = 100 * np.finfo(float).eps
# Effort only, from here on.
# A cut-off past this many radians of delay is costly, and nearly always means a wild instability.
_LONG_WAY = 400.0
_FAR_RIGHT = np.append(np.arange(1, 40, 2), np.geomspace(45, 1e4, 25))
_MOST_SHIFTS = 600
# The first line of a count lies this far left of the axis, relative to the slowest open-loop pole.
_STRIP = 1e-4


def delay_stability(plant: LinearSystem, feedback: LinearSystem) -> Stability:
    """Decide the stability of ``u = feedback y``, ``y = plant u``, either of which has delays."""
    verdict = _by_counting(plant, feedback)
    if verdict.stable is None and (root := unstable_root(plant, feedback)) is not None:
        return _unstable(1, _LONG_WAY * root.real, "at least ")
    return verdict


def _by_counting(plant: LinearSystem, feedback: LinearSystem) -> Stability:
    loop = _cut(plant, feedback)
    if isinstance(loop, Stability):
        return loop
    removable = np.concatenate([plant.removable, feedback.removable])
    # A root on the axis that belongs to the realisation is costly to pass closely.
    strip = loop.slowest * _STRIP * (100 if len(removable) else 1)
    wild = _wild_instability(loop, removable, strip)
    if wild is not None:
        return wild
    narrowest = math.inf
    while strip > _ROUNDING * loop.fastest or narrowest == math.inf:
        left = _excess(loop, removable, -strip)
        if left is not None and left.roots == 0:
            return STABLE
        right = _excess(loop, removable, strip)
        if right is not None and right.roots > 0:
            return _unstable(right.roots, _reach(loop, removable, strip, right))
        if left is not None and right is not None and left.roots > 0:
            narrowest = strip
        elif (left is None and right is None) or strip < 1e-5 * loop.slowest:
            break
        strip *= 1e-3
    if narrowest <= max(2e-7 * loop.slowest, 1e3 * _ROUNDING * loop.fastest):
        return on_the_limit(f"within {narrowest:.0e} of the imaginary axis")
    if out_of_time():
        return undecided("the time limit was reached before the closed-loop poles were counted")
    return undecided("the count of the closed-loop poles could not be proved in double precision")


def decay_rate(plant: LinearSystem, feedback: LinearSystem) -> float:
    """Return a rate that every mode of a stable loop is proved to beat."""
    loop = _cut(plant, feedback)
    assert isinstance(loop, CutLoop)
    removable = np.concatenate([plant.removable, feedback.removable])
    rate = 0.3 * loop.slowest
    while rate > _ROUNDING * loop.fastest:
        count = _excess(loop, removable, -rate)
        if count is not None and count.roots == 0:
            break
        rate /= 8
    return rate


def poles_right_of(system: LinearSystem, shift: float) -> int | None:
    """Count the modes of `system` right of ``Re s = shift``; None if that fails."""
    removable = to_s_plane(system.removable, system.dt)
    if not len(system.delays) or majorant_of(system) is not None:
        return int((poles_of(system).real > shift).sum() - (removable.real > shift).sum())
    loop = _cut(LinearSystem.static(np.zeros(system.shape[::-1])), system)
    count = _excess(loop, removable, shift) if isinstance(loop, CutLoop) else None
    return None if count is None else count.roots


def _unstable(roots: int, distance: float, least: str = "") -> Stability:
    poles = "pole lies" if roots == 1 else "poles lie"
    return Stability(
        False, f"unstable: {least}{roots} closed-loop {poles} in the right half plane", distance
    )


def _excess(loop: CutLoop, removable: ComplexArray, shift: float) -> Count | None:
    """Count the roots right of `shift` that are modes of the loop."""
    count = loop.count(shift)
    if count is None:
        return None
    roots = count.roots - int((removable.real > shift).sum())
    return Count(roots, count.area) if roots >= 0 else None


def _reach(loop: CutLoop, removable: ComplexArray, shift: float, count: Count) -> float:
    """Return the sum of the real parts of the counted modes."""
    beyond = loop.total_reach(shift, count) - np.maximum(removable.real - shift, 0).sum()
    return float(count.roots * shift + max(beyond, 0.0))


def _wild_instability(loop: CutLoop, removable: ComplexArray, strip: float) -> Stability | None:
    """Look far to the right, where the delays damp a very high loop gain, for unstable roots."""
    for shift in (-strip, *(_FAR_RIGHT / loop.delay)):
        cutoff = loop.cutoff(shift)
        if cutoff is not None and cutoff.omega * loop.delay <= max(
            _LONG_WAY, 4 * shift * loop.delay
        ):
            count = _excess(loop, removable, shift) if shift > 0 else None
            if count is not None and count.roots > 0:
                # Most unstable roots lie left of this line, so the mean stands for many.
                mean = _reach(loop, removable, shift, count) / count.roots
                return _unstable(count.roots, _LONG_WAY * mean, "at least ")
            break
    return None


def _cut(plant: LinearSystem, feedback: LinearSystem) -> CutLoop | Stability:
    """Cut the loop where its gain is small at high frequency, or judge a loop that has no cut."""
    for loop in _cuts(plant, feedback):
        if loop.cutoff(-_STRIP * loop.slowest) is not None:
            return loop
    closed = plant.lower_lft(feedback)
    growth = _neutral_growth(closed.d, closed.delays)
    if growth is not None and growth >= -1e-12 / closed.delays.max():
        return Stability(
            False,
            "unstable: the loop gain through the delays does not fall below 1 at high frequency, "
            "so infinitely many poles lie on or right of the axis; add roll-off or lower the gain",
            _LONG_WAY * (1 / closed.delays.max() + growth),
        )
    return undecided(
        "the loop gain through the delays is not proved to fall below 1 at high frequency, where "
        "the smallest change of a delay may then destabilize the loop; add roll-off"
    )


def _cuts(plant: LinearSystem, feedback: LinearSystem) -> Iterator[CutLoop]:
    """Yield the cut at the plant's inputs, which is small, then the one at every delay."""
    first, second = majorant_of(plant), majorant_of(feedback)
    close = cache(lambda: plant.lower_lft(feedback))
    if first is not None and second is not None:
        delay = first.delay + second.delay
        yield CutLoop(lambda s: product(feedback.at(s), plant.at(s)), [second, first], delay, close)

    closed = close()
    count, opened = len(closed.delays), closed.opened()
    basis = _neutral_basis(closed.d, closed.delays)
    back, none = np.linalg.inv(basis), np.zeros((count, count))

    def gain(s: ComplexArray) -> ComplexArray:
        turned = apply(basis.T, apply(back, opened.at(s)).swapaxes(0, 1)).swapaxes(0, 1)
        return turned * np.exp(-closed.delays[:, None] * s)

    b = np.hstack([np.zeros_like(closed.b), closed.b @ basis])
    c = np.vstack([back @ closed.c, np.zeros_like(closed.c)])
    d = np.block([[none, back @ closed.d @ basis], [np.eye(count), none]])
    yield CutLoop(gain, [Majorant(closed.a, b, c, d, closed.delays)], closed.delays.max(), close)


def _neutral_basis(through: RealArray, delays: RealArray) -> ComplexArray:
    """Mix the channels of equal delay so that their direct feedthrough becomes triangular."""
    from scipy.linalg import matrix_balance, schur

    basis = np.eye(len(delays), dtype=complex)
    for delay in np.unique(delays):
        same = np.ix_(delays == delay, delays == delay)
        if len(through[same]) > 1 and through[same].any():
            balanced, (scale, _) = matrix_balance(through[same], permute=False, separate=True)
            basis[same] = scale[:, None] * schur(balanced, output="complex")[1]
    return basis


def _neutral_growth(through: RealArray, delays: RealArray) -> float | None:
    """Return the real part that chains of high-frequency roots approach, where it can be found.

    Those are the roots of ``det(I - through exp(-s delays))``: a polynomial, if the delays are
    small multiples of one step. Otherwise a negative value at s = 0 still shows a root right of it.
    """
    ratios = [Fraction(delay / delays.max()).limit_denominator(_MOST_SHIFTS) for delay in delays]
    step = delays.max() / math.lcm(*(ratio.denominator for ratio in ratios))
    lengths = np.round(delays / step)
    if lengths.sum() > _MOST_SHIFTS or not np.allclose(lengths * step, delays, 1e-12, 0):
        return 0.0 if np.linalg.det(np.eye(len(delays)) - through) <= 0 else None
    ends = np.cumsum(lengths).astype(int)
    starts = ends - lengths.astype(int)
    shifts = np.eye(ends[-1], k=-1)
    shifts[starts] = 0
    shifts[np.ix_(starts, ends - 1)] = through
    radius = np.abs(np.linalg.eigvals(shifts)).max()
    return math.log(radius) / step if radius > 0 else None
