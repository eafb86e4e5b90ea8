"""A bound on all that the uncertainty at the aliases of a frequency adds to the sampled plant.

A held input of frequency omega also has the frequencies ``nu = omega + 2 pi k/T``, each of size
``|1 - exp(-j omega T)| / (|nu| T)``, and the sampler folds them all back onto omega. At each of
them a stable Delta can take any value of norm 1, whatever it is at the others. With
``[P11 P12; P21 *]`` for the continuous paths between Delta, the held inputs and the sampled
outputs, and J for the pattern of Delta, the aliases so add at most

    |1 - exp(-j omega T)|  *  sum over k != 0 of  |P21| J inv(I - |P11| J) |P12| / (|nu| T)

to each element. The nearest aliases are bounded one by one, on discs about short intervals of nu.
The others are bounded in groups, and the last of them by the roll-off of the paths. Without
roll-off the sum is infinite (Dullerud and Glover, 1993).
"""

from __future__ import annotations

import math

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.loop.closed_state_space import NoProof
from robustdesign.numerics.stacks import apply, inverse, product
from robustdesign.systems.majorant import majorant_of
from robustdesign.systems.state_space import LinearSystem

# Effort only.
_FEWEST_ALIASES = 24
_MOST_ALIASES = 500
_GROUP_RATIO = 1.1
_FIRST_INTERVALS = 32
_MOST_DISCS = 60_000
# An interval is halved while its bound exceeds the value at its middle by more than this share.
_EXCESS = 0.015


class AliasSum:
    """The sum over the aliases, without its factor ``|1 - exp(-j omega T)|``.

    Parameters
    ----------
    paths : LinearSystem
        From the signals that leave Delta and the held inputs, to those that enter it and the
        sampled outputs.
    pattern : ndarray
        The largest size of each element of Delta.
    """

    def __init__(self, paths: LinearSystem, pattern: RealArray, dt: float) -> None:
        majorant = majorant_of(paths)
        if majorant is None:
            raise NoProof("the plant has a delay in a loop of its own")
        self._majorant, self._pattern, self._dt = majorant, pattern, dt
        self._step, poles = 2 * math.pi / dt, majorant.poles
        ringing = np.abs(poles.imag)[np.abs(poles.real) < 0.3 * np.abs(poles)]
        count = max(_FEWEST_ALIASES, math.ceil(1.5 * ringing.max(initial=0.0) / self._step))
        if count > _MOST_ALIASES:
            raise NoProof("the plant has a resonance too far above the sampling frequency")
        self._shifts = self._step * np.delete(np.arange(-count, count + 1), count)
        with np.errstate(all="ignore"):
            self._rest = self._beyond(count)

    def envelope(self) -> tuple[RealArray, RealArray]:
        """Return corners from 0 to Nyquist's frequency, and (outputs, inputs, corners) values.

        The straight lines between the values lie above the sum.
        """
        edges = np.linspace(0, self._step / 2, _FIRST_INTERVALS + 1)
        lows, widths = edges[:-1], np.diff(edges)
        starts, bounds, spare = [], [], _MOST_DISCS / len(self._shifts)
        while len(lows):
            with np.errstate(all="ignore"):
                upper, middle = (self._near(lows + widths / 2, r) for r in (widths / 2, 0 * widths))
            coarse = ~(upper <= (1 + _EXCESS) * middle).all(axis=(0, 1))
            spare -= len(lows)
            if 2 * coarse.sum() > spare:
                coarse &= ~np.isfinite(upper).all(axis=(0, 1))
            if (coarse.any() and widths[0] < 1e-9 * self._step) or spare < -_MOST_DISCS / 10:
                raise NoProof("the uncertainty has no bound at an alias, as at an undamped pole")
            starts.append(lows[~coarse])
            bounds.append(upper[:, :, ~coarse])
            lows, widths = lows[coarse], widths[coarse] / 2
            lows, widths = np.append(lows, lows + widths), np.tile(widths, 2)
        order = np.argsort(np.concatenate(starts))
        steps = np.pad(np.dstack(bounds)[:, :, order], ((0, 0), (0, 0), (1, 1)))
        corners = np.append(np.concatenate(starts)[order], edges[-1])
        return corners, np.maximum(steps[:, :, 1:], steps[:, :, :-1])

    def _near(self, omega: RealArray, radii: RealArray) -> RealArray:
        """Bound the sum within `radii` of `omega`."""
        nu = np.abs(omega[:, None] + self._shifts).ravel()
        radii = np.repeat(radii, len(self._shifts))
        terms = self._through(self._majorant.on_discs(1j * nu, radii, 0.0)) / (nu - radii)
        total = terms.reshape(*terms.shape[:2], len(omega), -1).sum(axis=3)
        return np.asarray(total / self._dt + self._rest[:, :, None])

    def _beyond(self, count: int) -> RealArray:
        """Bound the sum over all aliases but the nearest `count` on each side."""
        last = 1e4 * max(np.abs(self._majorant.poles).max(initial=0.0) / self._step, count)
        groups = math.ceil(math.log(last / count, _GROUP_RATIO))
        numbers = np.unique(np.geomspace(count, last, groups).round())
        # Between two of these edges each frequency has two aliases for every step.
        edges = (numbers + 0.5) * self._step
        half = np.diff(edges) / 2
        sizes = self._through(self._majorant.on_discs(1j * (edges[:-1] + half), half, 0.0))
        outer = self._through(self._majorant.beyond(np.array([edges[-1], np.inf]), 0.0))
        if not (np.isfinite(sizes).all() and np.isfinite(outer).all()):
            raise NoProof("the uncertainty may make the plant unstable above Nyquist's frequency")
        if outer[:, :, 1].any():
            raise NoProof(
                "the uncertainty passes the held input to the sampler with no roll-off, so its "
                "aliases add up without limit; give its weight more poles than zeros"
            )
        # From the last edge on, the paths fall at least as 1/nu, and the terms as 1/nu^2.
        remainder = 2 * outer[:, :, 0] * (1 / edges[-1] + 1 / self._step)
        return np.asarray((sizes @ (2 * np.diff(numbers) / edges[:-1]) + remainder) / self._dt)

    def _through(self, sizes: RealArray) -> RealArray:
        """Bound what Delta adds to the paths; NaN where it may close an unstable loop itself."""
        q, p = self._pattern.shape
        out = apply(self._pattern.T, sizes[:, :q].swapaxes(0, 1)).swapaxes(0, 1)
        loop, into = out[:p], sizes[:p, q:]
        if loop.any():
            closed = inverse(np.eye(p)[:, :, None] - loop)
            # A positive vector that the loop shrinks shows that its spectral radius is below 1.
            into = np.where(
                (closed.sum(axis=1) > 0).all(axis=0), product(abs(closed), into), np.nan
            )
        return np.asarray(product(out[p:], into))
