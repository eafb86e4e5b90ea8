"""Linear fractional forms in several operators at once: 1/s, parameters and delays.

A block diagram of constant gains and of blocks that each multiply by one operator obeys
``x = L (a x + b u)``, ``y = c x + d u``, where x lists the outputs of those blocks and the diagonal
matrix L their operators. With ``L = I/s`` that is a state space, and series, sums, inverses and
feedback have the same formulas.

So has the Kalman decomposition (D'Andrea and Khatri, 1997): the signals that inputs can reach span
a subspace for each operator, and that operator needs only as many copies as the subspace has
dimensions; likewise for what the outputs see. This never moves one operator past another, so the
result depends on the order in which the diagram was drawn.
"""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.elimination import plus_product
from robustdesign.systems.limits import check_states
from robustdesign.systems.state_space import LinearSystem, block_diagonal

INTEGRATOR = "1/s"

# Soundness: two diagrams count as equal if they differ by no more than these shares, in their
# entries and in their values.
_ROUNDING = 1e-11
_EQUAL = 1e-9
# Effort only: a comparison that needs more values than this fails.
_MOST_ENTRIES = 2 * 10**7


@dataclass(frozen=True)
class Fractional:
    """``x = L (a x + b u)``, ``y = c x + d u``, where L is diagonal with one label for each x.

    These are the equations of a state space with other operators in place of 1/s, so a
    `LinearSystem` holds the matrices and does the algebra.
    """

    matrices: LinearSystem
    labels: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, system: LinearSystem, labels: Sequence[Hashable] = ()) -> Fractional:
        """Return `system`, with its first outputs fed to its first inputs through `labels`."""
        n, (p, m) = system.n_states + len(labels), system.shape
        whole = np.block([[system.a, system.b], [system.c, system.d]])
        late = np.arange(len(system.delays))
        rows, cols = (
            np.r_[:n, end + late, n:end] for end in (system.n_states + p, system.n_states + m)
        )
        whole, n = whole[np.ix_(rows, cols)], n + len(late)
        matrices = LinearSystem(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])
        return cls(matrices, (*[INTEGRATOR] * system.n_states, *labels, *system.delays.tolist()))

    @classmethod
    def constant(cls, value: float) -> Fractional:
        """Return a number."""
        return cls(LinearSystem.static(value))

    @classmethod
    def operator(cls, label: Hashable, gain: float = 1.0) -> Fractional:
        """Return ``gain L``."""
        a, b, c, d = np.array([0.0, 1.0, gain, 0.0]).reshape(4, 1, 1)
        return cls(LinearSystem(a, b, c, d), (label,))

    @classmethod
    def network(
        cls, parts: Sequence[Fractional], links: RealArray, left: RealArray, right: RealArray
    ) -> Fractional:
        """Drive scalar `parts` by ``links @ outputs + right @ u``, and read ``left @ outputs``."""
        apart = cls.diagonal(parts)
        whole = apart.matrices.looped(links) if links.any() else apart.matrices
        return cls(whole.wired(left, right), apart.labels)

    @classmethod
    def diagonal(cls, parts: Sequence[Fractional]) -> Fractional:
        """Put `parts` side by side."""
        labels = tuple(label for part in parts for label in part.labels)
        check_states(len(labels))
        return cls(block_diagonal([part.matrices for part in parts]), labels)

    @classmethod
    def series(cls, parts: Sequence[Fractional]) -> Fractional:
        """Pass a signal through `parts`, the first first."""
        identity = np.eye(len(parts))
        return cls.network(parts, np.eye(len(parts), k=-1), identity[-1:], identity[:, :1])

    @classmethod
    def sum(cls, parts: Sequence[Fractional]) -> Fractional:
        """Add `parts`."""
        ones = np.ones((1, len(parts)))
        return cls.network(parts, np.zeros((len(parts), len(parts))), ones, ones.T)

    def __matmul__(self, other: Fractional) -> Fractional:
        return Fractional(self.matrices @ other.matrices, self.labels + other.labels)

    def inverse(self) -> Fractional:
        """Return the reciprocal."""
        return replace(self, matrices=self.matrices.inverse())

    def transposed(self) -> Fractional:
        """Return the transpose: for a scalar, the same function with its signal flow reversed."""
        return replace(self, matrices=self.matrices.transposed())

    def reduced(self) -> Fractional:
        """Drop the copies of each operator that no input reaches or no output sees.

        This is the Kalman-like reduction of D'Andrea and Khatri (1997).
        """
        start = replace(self, matrices=self.matrices.balanced())
        return start._reachable().transposed()._reachable().transposed()

    def _reachable(self) -> Fractional:
        a, b, c = self.matrices.a, self.matrices.b, self.matrices.c
        numbers = {label: k for k, label in enumerate(dict.fromkeys(self.labels))}
        kinds = np.array([numbers[label] for label in self.labels], int)
        bases: list[dict[int, RealArray]] = [{} for _ in numbers]
        queue = deque(b.T)
        while queue:
            signals = queue.popleft()
            for kind in np.unique(kinds[signals != 0]):
                vector = np.where(kinds == kind, signals, 0)
                for pivot, known in bases[kind].items():
                    vector = _cleared(vector, known, pivot)
                if vector.any():
                    pivot = int(np.abs(vector).argmax())
                    bases[kind][pivot] = vector / vector[pivot]
                    queue.append(plus_product(0.0, a, bases[kind][pivot]))
        basis = {pivot: vector for found in bases for pivot, vector in found.items()}
        if len(basis) == len(a):
            return self
        # With unit rows at the pivots, the kept signals are original ones and keep their meaning.
        for found in bases:
            for later in reversed(found):
                for pivot in found:
                    if pivot != later:
                        basis[pivot] = _cleared(basis[pivot], basis[later], later)
        kept = sorted(basis)
        span = np.array([basis[pivot] for pivot in kept]).reshape(len(kept), len(a)).T
        # The two diagrams are equal for all values of the operators if the span holds the inputs,
        # and `a` maps it into itself. That is checked entry by entry, against the terms summed.
        images = np.hstack([plus_product(0.0, a, span), b])
        sizes = np.hstack([np.abs(a) @ np.abs(span), np.abs(b)])
        errors = np.abs(images - span @ images[kept])
        if not (errors <= _ROUNDING * (sizes + np.abs(span) @ sizes[kept])).all():
            return self
        a, c = images[kept, : len(kept)], plus_product(0.0, c, span)
        return Fractional(
            replace(self.matrices, a=a, b=b[kept], c=c), tuple(self.labels[k] for k in kept)
        )

    def equals(self, other: Fractional, degrees: Mapping[Hashable, int], origin: float) -> bool:
        """Whether the two are one function, given this one's `degrees` in each operator.

        Their difference has a numerator of known degree in each operator. It is 0 if it is so on
        a grid with one more value of each than that. `origin` is frequency 0: 1 in discrete time.
        """
        counts = Counter(other.labels) + Counter(degrees) + Counter({*self.labels, *other.labels})
        if math.prod(counts.values()) * len(self.labels) ** 2 > _MOST_ENTRIES:
            return False
        # Chebyshev's points spread over a parameter's range, and none is at 0.
        axes = {
            label: np.cos(np.pi * (np.arange(count) + 0.4) / count) + 0j
            for label, count in counts.items()
        }
        if INTEGRATOR in axes:
            states = [k for k, label in enumerate(self.labels) if label == INTEGRATOR]
            speeds = np.abs(np.linalg.eigvals(self.matrices.a[np.ix_(states, states)]) - origin)
            speeds = speeds[speeds > 1e-12 * speeds.max(initial=0)] if speeds.any() else np.ones(1)
            speeds = np.geomspace(speeds.min() / 2, 2 * speeds.max(), counts[INTEGRATOR])
            axes[INTEGRATOR] = 1 / (origin + speeds * (0.3 + 1j))
        grid = dict(zip(axes, (axis.ravel() for axis in np.meshgrid(*axes.values())), strict=True))
        one, two = self._at(grid), other._at(grid)
        return bool((np.abs(one - two) <= _EQUAL * np.abs(one).max(axis=0)).all())

    def _at(self, grid: Mapping[Hashable, ComplexArray]) -> ComplexArray:
        a, b, c, d = self.matrices.matrices
        values = np.array([grid[label] for label in self.labels]).T[:, :, None]
        return np.asarray(d + c @ np.linalg.solve(np.eye(len(a)) - values * a, values * b))


def _cleared(vector: RealArray, known: RealArray, pivot: int) -> RealArray:
    if not vector[pivot]:
        return vector
    return plus_product(vector, known[:, None], -vector[pivot : pivot + 1])
