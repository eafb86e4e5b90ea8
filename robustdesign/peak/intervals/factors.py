"""Bounds on a transfer matrix over circles in the s-plane.

A system with delays is ``M = H11 + H12 E inv(I - H22 E) H21``, where H is rational and
``E = exp(-s delays)``. It may have infinitely many poles, the zeros of ``f = det(I - H22 E)``.
But f and ``f M`` are polynomials in the elements of H and E, so they have only the poles of H,
which are known. Hadamard's inequality bounds both from the sizes of those elements.

The bounds may be loose by many orders of magnitude: the interpolation error that they control
falls by a factor of 65,000 each time an interval is halved.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.stacks import apply, balancing, log_determinant, product
from robustdesign.peak.intervals.channels import independent_signals
from robustdesign.systems.frequencies import to_s_plane
from robustdesign.systems.matrices.resolvent import Resolvent
from robustdesign.systems.state_space import LinearSystem

# Effort only.
_BALANCING_SWEEPS = 5
# H is evaluated this share of the radius right of a circle's centre, which may be a pole itself.
_ASIDE = 0.29


class CircleBound(NamedTuple):
    """On each circle, ``|f| <= exp(log_size)`` and ``|f M| <= exp(log_size) gains``."""

    log_size: RealArray
    gains: RealArray


class Factor(Protocol):
    """A transfer matrix M with a scalar f, such that f and ``f M`` have only known poles.

    Attributes
    ----------
    poles : ndarray
        Those poles, as points s, with multiplicity.
    """

    poles: ComplexArray

    def at(self, s: ComplexArray) -> ComplexArray:
        """Return M at points s."""

    def log_f(self, s: ComplexArray) -> ComplexArray:
        """Return the complex logarithm of f at points s."""

    def on_circles(self, centers: ComplexArray, radii: RealArray) -> CircleBound:
        """Bound f and ``f M`` on each circle; not finite where that fails."""


class ContinuousFactor:
    """A continuous system, with or without delays."""

    def __init__(self, system: LinearSystem) -> None:
        self.system, self.opened = system, Resolvent(*system.matrices)
        self.poles = self.opened.poles

    def at(self, s: ComplexArray) -> ComplexArray:
        """Return M at points s."""
        return self.opened.with_delays(s, self.system.delays)

    def log_f(self, s: ComplexArray) -> ComplexArray:
        """Return the complex logarithm of f at points s."""
        (p, q), delays = self.system.shape, self.system.delays
        if not len(delays):
            return np.zeros(len(s), complex)
        lags = np.exp(-delays[:, None] * s)
        by_rows, kept, sums = self._fewest_signals
        if by_rows:
            loop = (self.opened.at(s, p + kept, slice(q, None)) * lags).swapaxes(0, 1)
        else:
            loop = self.opened.at(s, slice(p, None), q + kept) * lags[:, None]
        loop = apply(sums.T, loop)
        phases, logs = log_determinant(loop)
        return np.asarray(logs + 1j * np.angle(phases))

    @cached_property
    def _fewest_signals(self) -> tuple[bool, np.ndarray, RealArray]:
        """Whether H22 has fewer independent rows or columns, those, and the sums that give all.

        A plant with a delay in each element has many channels, but they share its few inputs or
        outputs. By ``det(I - A B) = det(I - B A)``, f needs only as many.
        """
        (p, q), (_, b, c, d) = self.system.shape, self.system.matrices
        rows = independent_signals(np.hstack([c[p:], d[p:, q:]]))
        columns = independent_signals(np.vstack([b[:, q:], d[p:, q:]]).T)
        return (True, *rows) if len(rows[0]) < len(columns[0]) else (False, *columns)

    def on_circles(self, centers: ComplexArray, radii: RealArray) -> CircleBound:
        """Bound f and ``f M`` on each circle; not finite where that fails."""
        (p, q), delays = self.system.shape, self.system.delays
        gaps = np.abs(np.abs(centers - self.poles[:, None]) - radii)
        sizes = self.opened.near(centers + _ASIDE * radii, (1 + _ASIDE) * radii, gaps)
        if not len(delays):
            return CircleBound(np.zeros(len(radii)), sizes)
        lags = np.exp(delays[:, None] * (radii - centers.real))
        by_rows, kept, sums = self._fewest_signals
        constant = np.broadcast_to(np.abs(sums)[:, :, None], (*sums.shape, len(radii)))
        # With H22 = A B, inv(I - H22 E) is I + A inv(I - B E A) B E.
        a = constant if by_rows else sizes[p:, q + kept]
        b = (sizes[p + kept, q:] if by_rows else constant.swapaxes(0, 1)) * lags
        loop, late = product(b, a), sizes[:p, q:] * lags
        scales = np.sqrt(balancing(loop**2, 1e-2, _BALANCING_SWEEPS))
        loop = loop * scales / scales[:, None] + np.eye(len(kept))[:, :, None]
        # The product of the lengths of the rows bounds the determinant, and every cofactor too.
        log_size = np.log((loop**2).sum(axis=1)).sum(axis=0) / 2
        out = (product(late, a) * scales).sum(axis=1)
        into = (product(b, sizes[p:, :q]) / scales[:, None]).sum(axis=0)
        once = sizes[:p, :q] + product(late, sizes[p:, :q])
        return CircleBound(log_size, once + out[:, None] * into)


class DiscreteFactor:
    """A discrete system as a function of s, where ``z = exp(s dt)``, up to Nyquist's frequency."""

    def __init__(self, system: LinearSystem) -> None:
        self._dt, self._resolvent = system.dt, Resolvent(*system.matrices)
        self._moving = self._resolvent.poles != 0
        principal = to_s_plane(self._resolvent.poles, system.dt)
        self._images = principal + 2j * np.pi / system.dt * np.array([[-1], [0], [1]])
        self.poles = self._images.ravel()

    def at(self, s: ComplexArray) -> ComplexArray:
        """Return M at points s."""
        return self._resolvent.at(np.exp(s * self._dt))

    def log_f(self, s: ComplexArray) -> ComplexArray:
        """Return zeros: f is 1."""
        return np.zeros(len(s), complex)

    def on_circles(self, centers: ComplexArray, radii: RealArray) -> CircleBound:
        """Bound M on each circle about a point of the axis."""
        dt = self._dt
        apart = np.abs(np.abs(centers - self._images[:, :, None]) - radii).min(axis=0)
        # |exp(w) - 1| is at least 1 - exp(-d), if w keeps a distance d from every 2 pi j k.
        gaps = np.tile(np.exp(-radii * dt), (len(self._moving), 1))
        gaps[self._moving] *= -np.expm1(-apart * dt)
        points = np.exp((centers + _ASIDE * radii) * dt)
        distances = np.abs(points) * np.expm1((1 + _ASIDE) * radii * dt)
        # A larger circle could reach an image of a pole that is not listed.
        log_size = np.where(radii * dt < 1.5, 0.0, np.inf)
        return CircleBound(log_size, self._resolvent.near(points, distances, gaps))
