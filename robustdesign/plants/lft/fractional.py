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

from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.elimination import plus_product
from robustdesign.systems.limits import check_states
from robustdesign.systems.state_space import LinearSystem, block_diagonal

INTEGRATOR = "1/s"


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
        smaller = start._reachable().transposed()._reachable().transposed()
        return (
            smaller if len(smaller.labels) < len(start.labels) and start.equals(smaller) else start
        )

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
        a, c = plus_product(0.0, a[kept], span), plus_product(0.0, c, span)
        return Fractional(
            replace(self.matrices, a=a, b=b[kept], c=c), tuple(self.labels[k] for k in kept)
        )

    def equals(self, other: Fractional, origin: float = 0.0) -> bool:
        """Compare the two at arbitrary values of the operators, over the speeds of the dynamics.

        `origin` is where frequency 0 lies: 1 in discrete time.
        """
        states = [k for k, label in enumerate(self.labels) if label == INTEGRATOR]
        speeds = np.abs(np.linalg.eigvals(self.matrices.a[np.ix_(states, states)]) - origin)
        speeds = speeds[speeds > 1e-12 * speeds.max(initial=0)]
        random = np.random.default_rng(0)
        pairs = []
        for speed in np.geomspace(speeds.min(), speeds.max(), 5) if len(speeds) else [1.0]:
            values = {
                label: complex(random.uniform(0.2, 0.8)) for label in self.labels + other.labels
            }
            values[INTEGRATOR] = 1 / (origin + speed * (0.3 + 1j))
            pairs.append([form._at(values) for form in (self, other)])
        one, two = np.moveaxis(np.array(pairs), 1, 0)
        peak = np.abs(one).max(axis=0)
        beside = np.minimum(peak.max(axis=0), peak.max(axis=1, keepdims=True))
        return bool(
            (np.abs(one - two) <= 1e-8 * np.where(peak > 1e-8 * beside, peak, beside)).all()
        )

    def _at(self, values: dict[Hashable, complex]) -> ComplexArray:
        system = self.matrices
        inverse = np.diag(np.array([1 / values[label] for label in self.labels], complex))
        return np.asarray(system.d + system.c @ np.linalg.solve(inverse - system.a, system.b))


def _cleared(vector: RealArray, known: RealArray, pivot: int) -> RealArray:
    if not vector[pivot]:
        return vector
    return plus_product(vector, known[:, None], -vector[pivot : pivot + 1])
