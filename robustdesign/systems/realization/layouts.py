"""From a matrix of transfer functions to a minimal state space with exact delays.

Each element is a sum of terms ``r(s) exp(-L s)`` with a rational r, maybe over another such sum.

1. A denominator ``1 + q(s)`` with delays in q becomes an internal feedback loop around ``-q``, so
   that only sums of terms remain.
2. Each term's delay is split between its input and its output, which gives a *layout*:
   ``G = (delayed outputs) R(s) (delayed inputs)`` with a rational core R.
3. The core is realised, and the poles that its elements share are merged (`chains`).
4. Elements can share a state only if no delay stands between them, so a layout may keep more
   copies of an unstable pole or integrator than its McMillan degree (`mcmillan`; Kailath, 1980,
   chapter 6). Layouts are tried, fewest delays first, until one has no such surplus. If all have,
   the surplus modes are listed in `LinearSystem.removable`, and stability tests leave them out.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from robustdesign.common.errors import InputError, at
from robustdesign.numerics.roots import OUT_OF_RANGE, same
from robustdesign.numerics.spectra import not_stable
from robustdesign.systems.limits import check_states
from robustdesign.systems.matrices.evaluation import ResponseEvaluator
from robustdesign.systems.realization.chains import Chains
from robustdesign.systems.realization.mcmillan import order_at, pole_degree
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.terms import CANCELLED, Term, same_delay
from robustdesign.systems.transfer import Transfer

Elements = Mapping[tuple[int, int], Transfer]
_Entries = list[tuple[int, int, Term]]

# Past this, exp(-delay pole) underflows, and a residue would wrongly look like zero.
_LONGEST_DECAY = 300
_MERGE_ERROR = 1e-9


def check_realizable(element: Transfer, dt: float = 0.0) -> None:
    """Refuse a transfer function that no state space can stand for."""
    if element.delay < 0:
        raise InputError(
            f"this is a prediction by {-element.delay:g}, not a delay; write a delay as exp(-3s)"
        )
    if dt and not element.is_rational:
        raise InputError("a discrete model writes a delay as a power of z, such as z^-3")
    if element.relative_degree < 0:
        remedy = "it is not causal" if dt else "add a fast lag such as 1/(0.01s+1)"
        raise InputError(
            f"this is improper: the degree of its numerator exceeds that of its denominator by "
            f"{-element.relative_degree}; {remedy}"
        )
    if Transfer(element.divisor).relative_degree < 0:
        raise InputError(
            "in this denominator a delayed term has a higher degree than the undelayed one, "
            "which gives infinitely many unstable poles"
        )


def realize(elements: Elements, shape: tuple[int, int], dt: float = 0.0) -> LinearSystem:
    """Realise the nonzero `elements` of a matrix, given by row and column."""
    for place, element in elements.items():
        with at(*(place if shape != (1, 1) else ())):
            check_realizable(element, dt)
    every = [term for e in elements.values() for term in e.terms + e.divisor[1:]]
    check_states(sum(len(term.poles) for term in every) + len({term.delay for term in every}))
    with np.errstate(all="ignore"):
        if len(_divisors(elements, 1)) < len(_divisors(elements, 0)):
            flipped = {(j, i): element for (i, j), element in elements.items()}
            return _realize(flipped, (shape[1], shape[0]), dt).transposed()
        return _realize(elements, shape, dt)


def _divisors(elements: Elements, axis: int) -> list[tuple[int, tuple[Term, ...]]]:
    """List the delayed denominators of each row (or column); each is one internal loop."""
    found = ((place[axis], e.divisor) for place, e in elements.items() if len(e.divisor) > 1)
    return list(dict.fromkeys(found))


def _realize(elements: Elements, shape: tuple[int, int], dt: float) -> LinearSystem:
    loops = _divisors(elements, 0)
    p, m = shape
    entries: _Entries = []
    for (i, j), element in elements.items():
        row = p + loops.index((i, element.divisor)) if len(element.divisor) > 1 else i
        entries += [(row, j, term) for term in element.terms]
    for k, (i, divisor) in enumerate(loops):
        entries.append((i, m + k, Term(1.0)))
        entries += [(p + k, m + k, replace(term, gain=-term.gain)) for term in divisor[1:]]
    entries = _with_equal_poles(entries)
    needed = {
        point: pole_degree(elements, point) - sum(order_at(d, point) for _, d in loops)
        for point in _suspects(entries, p, dt)
    }
    best: tuple[_Layout, Chains, list[complex]] | None = None
    for layout in _layouts(entries, (p + len(loops), m + len(loops))):
        chains = _merged(layout, needed, dt)
        surplus = [
            mode
            for point, count in needed.items()
            for mode in {point, point.conjugate()}
            for _ in range(np.count_nonzero(chains.poles == point) - count)
        ]
        if best is None or len(surplus) < len(best[2]):
            best = layout, chains, surplus
        if not surplus:
            break
    assert best is not None
    layout, chains, surplus = best
    if not all(np.isfinite(part).all() for part in (chains.a, chains.b, chains.c)):
        raise InputError(OUT_OF_RANGE)
    system = layout.wrap(LinearSystem(chains.a, chains.b, chains.c, chains.d, dt=dt))
    if loops:
        system = system.lower_lft(np.eye(len(loops)))
    return replace(system, removable=np.array(surplus, complex)).balanced()


def _with_equal_poles(entries: _Entries) -> _Entries:
    """Give poles that differ by rounding the very same value, so that they can be merged."""
    upper = sorted({p for _, _, t in entries for p in t.poles if p.imag >= 0}, key=abs)
    moved: dict[complex, complex] = {}
    for k, pole in enumerate(upper):
        for other in upper[k + 1 :]:
            if not same(complex(abs(pole)), complex(abs(other))):
                break
            if same(pole, other):
                moved[other] = moved.get(pole, pole)
                moved[other.conjugate()] = moved[other].conjugate()
    if not moved:
        return entries
    return [
        (i, j, replace(t, poles=tuple(moved.get(p, p) for p in t.poles))) for i, j, t in entries
    ]


def _suspects(entries: _Entries, outputs: int, dt: float) -> list[complex]:
    """List the points, not stable, where the realisation may have more modes than the system."""
    counts = Counter(pole for _, _, term in entries for pole in set(term.poles))
    points = [pole for pole, count in counts.items() if count > 1]
    looped = [term for i, _, term in entries if i >= outputs]
    if looped:
        for root in (0j, *counts, *(zero for term in looped for zero in term.zeros)):
            if not any(same(root, point) for point in points):
                points.append(root)
    longest = max((term.delay for _, _, term in entries), default=0.0)
    return [
        point
        for point in points
        if point.imag >= 0 and not_stable(point, dt) and longest * point.real < _LONGEST_DECAY
    ]


def _merged(layout: _Layout, needed: dict[complex, int], dt: float) -> Chains:
    """Realise the core, and merge its shared poles as far as is safe.

    `needed` gives the McMillan degree at each pole that is not stable. A merge is refused if it
    changes the response or leaves fewer states than that. All shared poles are tried first, then
    only those in `needed`, then none.
    """
    entries, shape = layout.entries, layout.shape
    by_row, by_column = _multiplicities(entries, 0), _multiplicities(entries, 1)
    every = Counter(pole for _, _, term in entries for pole in term.poles if pole.imag >= 0)
    enough = by_row & by_column
    origin = 1.0 if dt else 0.0
    shared = sorted(every - enough, key=lambda pole: -abs(pole - origin))
    if not shared:
        return Chains.of(entries, shape, dt)

    def excess(chains: Chains) -> tuple[int, int]:
        counts = Counter(pole for pole in chains.poles.tolist() if pole.imag >= 0)
        return sum(counts[pole] - n for pole, n in needed.items()), (counts - enough).total()

    def is_sound(chains: Chains) -> bool:
        complete = all(np.count_nonzero(chains.poles == p) >= n for p, n in needed.items())
        return complete and _is_accurate(chains, entries, dt)

    def attempts() -> Iterator[Chains]:
        # Chains that share an input merge with the least rounding, so the transpose is tried too.
        flipped = [(j, i, term) for i, j, term in entries]
        flips = (True, False) if by_row.total() < by_column.total() else (False, True)
        for poles in (shared, [pole for pole in shared if pole in needed], []):
            for flip in flips:
                chains = Chains.of(*((flipped, shape[::-1]) if flip else (entries, shape)), dt)
                in_column = every - (by_row if flip else by_column)
                for pole in poles:
                    chains = chains.controllable_at(pole) if pole in in_column else chains
                chains = chains.dual()
                for pole in reversed(poles):
                    chains = chains.controllable_at(pole)
                chains = chains if flip else chains.dual()
                if not poles or is_sound(chains):
                    yield chains

    found = []
    for chains in attempts():
        if max(excess(chains)) <= 0:
            return chains
        found.append(chains)
    return min(found, key=excess)


def _multiplicities(entries: _Entries, axis: int) -> Counter[complex]:
    """Count the states that each pole takes if every row (or column) is realised on its own."""
    lines: dict[int, Counter[complex]] = defaultdict(Counter)
    for row, column, term in entries:
        lines[column if axis else row] |= Counter(pole for pole in term.poles if pole.imag >= 0)
    return sum(lines.values(), Counter())


def _is_accurate(chains: Chains, entries: _Entries, dt: float) -> bool:
    """Whether the merged system has the response of its terms, at the frequency of every pole."""
    if all(len(term.poles) <= 1 for _, _, term in entries) and len(set(chains.poles)) == 1:
        return True  # One simple pole: the merge was the rank decision itself.
    origin = 1.0 if dt else 0.0
    speeds = np.unique(np.abs(np.array([p for _, _, t in entries for p in t.poles]) - origin))
    speeds = speeds[speeds > 0] if speeds.any() else np.ones(1)
    s = origin + speeds * (0.1 + 1j)
    exact = np.zeros((*chains.d.shape, len(s)), complex)
    for i, j, term in entries:
        exact[i, j] += term.at(s)
    error = np.abs(
        ResponseEvaluator(chains.a, chains.b, chains.c, chains.d, np.zeros(0))(s) - exact
    )
    size = np.abs(exact)
    allowed = _MERGE_ERROR * (size + 1e-3 * size.max(axis=2, keepdims=True))
    # An element that is zero is judged against its row and its column.
    neighbours = np.minimum(allowed.max(axis=0, keepdims=True), allowed.max(axis=1, keepdims=True))
    return bool((error <= np.where(allowed > 0, allowed, neighbours)).all())


_Ports = list[tuple[int, float]]


@dataclass(frozen=True)
class _Layout:
    """A rational core between delayed copies of the inputs and of the outputs."""

    entries: _Entries
    outputs: _Ports
    inputs: _Ports
    outer: tuple[int, int]

    @classmethod
    def of(cls, entries: _Entries, after: list[float], outer: tuple[int, int]) -> _Layout:
        """Put `after` of each entry's delay at its output, and the rest at its input."""
        outputs: _Ports = [(i, 0.0) for i in range(outer[0])]
        inputs: _Ports = [(j, 0.0) for j in range(outer[1])]
        core = []
        for (i, j, term), late in zip(entries, after, strict=True):
            rest = term.delay - late
            rest = rest if rest > CANCELLED * term.delay else 0.0
            core.append((_port(outputs, i, late), _port(inputs, j, rest), replace(term, delay=0.0)))
        return cls(core, outputs, inputs, outer)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), len(self.inputs)

    def wrap(self, core: LinearSystem) -> LinearSystem:
        """Turn the core's extra outputs and inputs into delay channels."""
        (p, m), (rows, cols) = self.outer, self.shape
        late, early = self.outputs[p:], self.inputs[m:]
        if not late and not early:
            return core
        d = np.zeros((rows + len(early), cols + len(late)))
        d[:rows, :m], d[:rows, m + len(late) :] = core.d[:, :m], core.d[:, m:]
        for k, (i, _) in enumerate(late):
            d[i, m + k] = 1
        for k, (j, _) in enumerate(early):
            d[rows + k, j] = 1
        n = core.n_states
        b = np.hstack([core.b[:, :m], np.zeros((n, len(late))), core.b[:, m:]])
        c = np.vstack([core.c, np.zeros((len(early), n))])
        return LinearSystem(core.a, b, c, d, np.array([delay for _, delay in late + early]))


def _port(ports: _Ports, signal: int, delay: float) -> int:
    for k, (other, length) in enumerate(ports):
        if other == signal and same_delay(length, delay):
            return k
    ports.append((signal, delay))
    return len(ports) - 1


def _layouts(entries: _Entries, outer: tuple[int, int]) -> Iterator[_Layout]:
    """Yield the ways to place the delays, those with the fewest channels first."""
    delays = [term.delay for _, _, term in entries]
    if not any(delays):
        yield _Layout(
            entries, [(i, 0.0) for i in range(outer[0])], [(j, 0.0) for j in range(outer[1])], outer
        )
        return
    row_least: dict[int, float] = {}
    col_least: dict[int, float] = {}
    for i, j, term in entries:
        row_least[i] = min(term.delay, row_least.get(i, np.inf))
        col_least[j] = min(term.delay, col_least.get(j, np.inf))
    splits = [
        [0.0] * len(entries),
        delays,
        [row_least[i] for i, _, _ in entries],
        [term.delay - col_least[j] for _, j, term in entries],
        _by_sharing(entries),
    ]
    layouts = [
        _Layout.of(entries, list(after), outer) for after in dict.fromkeys(map(tuple, splits))
    ]
    yield from sorted(layouts, key=lambda layout: sum(layout.shape))


def _by_sharing(entries: _Entries) -> list[float]:
    """Delay a term at its output if it shares unstable poles along its column, not its row."""
    in_column, in_row = (
        Counter((entry[axis], pole) for entry in entries for pole in set(entry[2].poles))
        for axis in (1, 0)
    )
    return [
        term.delay * (sum(in_column[j, p] - in_row[i, p] for p in term.poles if p.real >= 0) > 0)
        for i, j, term in entries
    ]
