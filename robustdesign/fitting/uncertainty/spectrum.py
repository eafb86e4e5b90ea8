"""Where the record's own frequency response differs from the model's.

In each narrow band, the spectrum of the residual is regressed on that of each element's response.
The coefficient is the element's relative error there, whatever form the error has. It counts only
where it stands well out of its standard error. Under feedback the set points serve as instruments,
since the input then carries the noise.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.fitting.linear.output_error import Model, OutputError
from robustdesign.fitting.linear.process_model import HeldInput
from robustdesign.fitting.uncertainty.residual import STANDARD_ERRORS

_MOST_ROWS = 2**16
_WIDTH, _FEWEST_LINES = 1.2, 8
# How often noise alone may pass for a misfit, in one band.
_CHANCE = 1e-4
# A band with less than this share of the input's greatest power holds harmonics and leakage.
_EXCITED = 3e-3
# An input that swings so often is a sweep or a binary sequence.
_SWINGS = 12


class BandMisfit(NamedTuple):
    """A relative error around the frequency `omega`. If it is the `valve`'s, a flaw explains it."""

    omega: float
    size: float
    valve: bool = False


def spectral_misfits(
    problem: OutputError, model: Model, setpoints: Sequence[Sequence[HeldInput]] | None
) -> list[list[BandMisfit]]:
    """Return the misfits of each input's element. `setpoints` are each run's, under feedback."""
    found: list[list[BandMisfit]] = [[] for _ in model.elements]
    for k, misfit in _misfits(problem, model, setpoints):
        found[k].append(misfit)
    for k in range(len(found)):
        commands = [trace.commands[k] for trace in problem.traces]
        flawed = commands[0] is not problem.traces[0].inputs[k]
        if flawed and setpoints is None and max(map(_swings, commands)) >= _SWINGS:
            # A sweep shows the response of the process together with its valve.
            direct = problem.driven_by(k, commands)
            misfits = _misfits(direct, direct.evaluate(model), None)
            found[k] += [misfit._replace(valve=True) for j, misfit in misfits if j == k]
    return found


def _swings(signal: HeldInput) -> int:
    offsets = signal.levels - (signal.levels.max() + signal.levels.min()) / 2
    sides = np.sign(offsets[np.abs(offsets) > np.ptp(offsets) / 6])
    return int(np.count_nonzero(np.diff(sides)))


def _misfits(
    problem: OutputError, model: Model, setpoints: Sequence[Sequence[HeldInput]] | None
) -> Iterator[tuple[int, BandMisfit]]:
    for number, (trace, run) in enumerate(zip(problem.traces, problem.runs, strict=True)):
        elements = {k: e for k, e in enumerate(model.elements) if e and trace.inputs[k].moves}
        instruments = [] if setpoints is None else [r for r in setpoints[number] if r.moves]
        if not elements or (setpoints is not None and len(instruments) < len(elements)):
            continue
        rows = slice(None, None, len(trace.times) // _MOST_ROWS + 1)
        times = trace.times[rows]
        signals = [model.residual[run][rows]]
        signals += [element.response(trace.inputs[k], times) for k, element in elements.items()]
        signals += [
            signal.at(times) for signal in (*(trace.inputs[k] for k in elements), *instruments)
        ]
        omega, spectra = _spectra(times, signals)
        residual, responses, inputs, given = np.split(
            spectra, [1, 1 + len(elements), 1 + 2 * len(elements)], axis=1
        )
        bands = _bands(len(omega), _FEWEST_LINES * len(elements))
        if not bands:
            continue
        # Steps have an even power once they are differenced, and sweeps as they are.
        powers = [
            np.array([np.mean(np.abs(each[band]) ** 2, axis=0) for band in bands])
            for each in (inputs, inputs / omega[:, None])
        ]
        excited = np.any([power > _EXCITED * power.max(axis=0) for power in powers], axis=0)
        for band, seen in zip(bands, excited, strict=True):
            sizes = _significant(residual[band, 0], responses[band], given[band]) * seen
            for k, size, response in zip(elements, sizes.tolist(), responses[band].T, strict=True):
                if size:
                    centre = np.average(omega[band], weights=np.abs(response) ** 2)
                    yield k, BandMisfit(float(centre), size)


def _spectra(times: RealArray, signals: Sequence[RealArray]) -> tuple[RealArray, ComplexArray]:
    """Return frequencies and a column for each signal, differenced and tapered against leakage."""
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    changes = np.diff([np.interp(even, times, signal) for signal in signals])
    edge = np.minimum(even - even[0], even[-1] - even)[1:] / (0.03 * np.ptp(even))
    taper = np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2
    omega = 2 * np.pi * np.fft.rfftfreq(len(taper), step)
    # Near the Nyquist frequency, uneven times and the hold itself blur the response.
    kept = slice(1, len(omega) // 2)
    return omega[kept], np.fft.rfft(changes * taper).T[kept]


def _bands(lines: int, fewest: int) -> list[slice]:
    edges = [0]
    while (edge := max(int(edges[-1] * _WIDTH), edges[-1] + fewest)) <= lines:
        edges.append(edge)
    return list(map(slice, edges[:-1], edges[1:]))


def _significant(residual: ComplexArray, responses: ComplexArray, given: ComplexArray) -> RealArray:
    """Return a bound on each coefficient that is not chance, else 0. `given` are instruments."""
    seen = given @ np.linalg.lstsq(given, responses, rcond=None)[0] if given.size else responses
    sizes = np.maximum(np.linalg.norm(seen, axis=0), 1e-150)
    left, singular, right = np.linalg.svd(seen / sizes, full_matrices=False)
    root = right.conj().T / np.maximum(singular, 1e-9) / sizes[:, None]
    errors = root @ (left.conj().T @ residual)
    free = len(residual) - len(errors)
    noise = np.linalg.norm(residual - responses @ errors) / free**0.5
    deviations = noise * np.linalg.norm(root, axis=1)
    shown = np.abs(errors) > fdtri(2, 2 * free, 1 - _CHANCE) ** 0.5 * deviations
    return np.where(shown, np.abs(errors) + STANDARD_ERRORS * deviations, 0.0)
