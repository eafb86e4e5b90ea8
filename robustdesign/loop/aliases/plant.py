"""The generalised plant of a sampled loop, with its uncertainty acting between the samples.

Delta is continuous and time-invariant. The controller sees the perturbed plant G through a hold,
``h(s) = (1 - exp(-s T))/(s T)``, and a sampler (Åström and Wittenmark, 1997):

    G_sampled(exp(j omega T)) = sum over k of  G(j nu) h(j nu),      nu = omega + 2 pi k/T.

The term k = 0, the loop's own frequency, keeps Delta with its structure. For all the others, the
aliases, `sums` bounds what Delta can add to each element of the sampled plant. Each such error is
one more complex scalar block. So mu of this M below 1, up to Nyquist's frequency, proves robust
stability. The converse fails: the new blocks are independent, and the aliases are not, so a lower
bound on this mu shows no real plant. In the standard loop, performance is that at the samples.

The result is an ordinary generalised plant. Its loop is the exactly sampled nominal one, and all
that is continuous stands outside it, with the weights. The tuner closes it as it does any other.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, reduce
from operator import add

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.loop.aliases.sums import AliasSum
from robustdesign.loop.closed_state_space import NoProof
from robustdesign.loop.generalized_plant import GeneralizedPlant, NamedBlock, Wiring
from robustdesign.peak.intervals.enclosure import ColumnWeights
from robustdesign.ssv import Complex, Full
from robustdesign.systems.operations.connections import connected
from robustdesign.systems.state_space import LinearSystem, block_diagonal

# Effort only.
_MOST_ELEMENTS = 48


def has_aliases(generalized: GeneralizedPlant) -> bool:
    """Whether a sampled controller meets a continuous model that has blocks of Delta.

    Uncertain parameters alone do not count: `peak.boxes` samples each of their plants exactly.
    """
    dynamic = any(part.kind not in ("parameter", "performance") for part in generalized.parts)
    return dynamic and generalized.is_sampled_data


@lru_cache(maxsize=64)
def with_aliases(generalized: GeneralizedPlant, level: float = 1.0) -> GeneralizedPlant:
    """Return the plant with a block for the aliases of each element.

    If its mu is at most b, and b is at least `level`, the loop tolerates 1/b of the uncertainty.
    `level` matters only if Delta feeds itself in the open loop: the aliases then grow faster than
    Delta does, and are bounded for a Delta of size up to ``1 / level``.

    Raises
    ------
    NoProof
        If the sum over the aliases has no bound, or disturbs too many elements.
    """
    p, q = _uncertain_signals(generalized)
    whole, (rows, columns) = _open_loop(generalized), _continuous_signals(generalized)
    outputs, inputs = np.r_[:p, rows : whole.n_outputs], np.r_[:q, columns : whole.n_inputs]
    left = block_diagonal([generalized.left[:p, :p], LinearSystem.identity(len(outputs) - p)])
    right = block_diagonal([generalized.right[:q, :q], LinearSystem.identity(len(inputs) - q)])
    paths = connected(left @ whole[outputs, inputs] @ right)
    corners, sums = AliasSum(paths, _pattern(generalized) / level, generalized.dt).envelope()
    elements = np.argwhere(sums.any(axis=2))
    if len(elements) > _MOST_ELEMENTS:
        raise NoProof(f"the aliases disturb more than {_MOST_ELEMENTS} elements of the plant")
    others = np.ones((len(generalized.column_blocks), len(corners)))
    weights = ColumnWeights(corners, np.vstack([level * sums[tuple(elements.T)], others]))
    return replace(between_samples(generalized, elements), column_weights=weights)


def between_samples(
    generalized: GeneralizedPlant, elements: np.ndarray | None = None
) -> GeneralizedPlant:
    """Return the plant at the loop's own frequency, with all continuous paths outside the loop.

    Each of `elements`, a pair of a sampled output and a held input, gets a scalar block of weight
    ``1 - exp(-s T)`` in front of the others.
    """
    elements = np.zeros((0, 2), int) if elements is None else elements
    whole, (p, q), dt = _open_loop(generalized), _continuous_signals(generalized), generalized.dt
    (ny, nu), count = generalized.open_loop.shape, len(elements)
    sampled, held = whole.n_outputs - p, whole.n_inputs - q
    identity, static = LinearSystem.identity, LinearSystem.static

    # Before the loop: [aliases; continuous; held] -> [to Delta; onto the sampled outputs; held].
    onto = np.vstack([np.zeros((p, count)), np.eye(sampled)[:, elements[:, 0]]])
    driven = block_diagonal([static(onto), connected(whole[:, :q])])
    driven = driven.wired(np.tile(np.eye(p + sampled), 2), np.eye(count + q))
    before = block_diagonal([driven, identity(held - nu)])

    # After it: [to Delta; held; sampled] -> [aliases; to Delta; sampled].
    difference = identity(held) - LinearSystem.delay(np.full(held, dt))
    mean = LinearSystem(
        np.zeros((held, held)), np.eye(held) / dt, np.eye(held), np.zeros((held, held))
    )
    branches = [static(np.eye(held)[elements[:, 1]]), whole[:p, q:] @ mean]
    spread = block_diagonal(branches).wired(np.eye(count + p), np.tile(np.eye(held), (2, 1)))
    after = block_diagonal([identity(p), connected(spread @ difference), identity(sampled - ny)])
    passed = np.eye(count + p + sampled - ny)
    after = after.wired(np.hstack([passed[:, count : count + p], passed]), np.eye(after.n_inputs))

    aliases = [NamedBlock("alias", "aliases", f"alias {k + 1}", Complex(1)) for k in range(count)]
    return replace(
        generalized,
        parts=(*aliases, *generalized.parts),
        wiring=_sampled_wiring(generalized, p, q),
        left=block_diagonal([identity(count), generalized.left]) @ after,
        right=before @ block_diagonal([identity(count), generalized.right]),
    )


def _sampled_wiring(generalized: GeneralizedPlant, p: int, q: int) -> Wiring:
    """Return the sampled loop, between what `between_samples` puts before and after it."""
    wiring = generalized.wiring
    base = wiring.base if generalized.is_all_sampled else generalized.nominal
    (outputs, inputs), (sampled, held) = base.shape, wiring.direct[p:, q:].shape
    rows, columns = (p + held, 0), (p + sampled, 0)
    direct = np.pad(wiring.direct[p:, q:], (rows, columns))
    direct[:p, :p] = np.eye(p)
    direct[p : p + held, p + sampled :] = np.eye(held)
    direct[p + held :, p : p + sampled] = np.eye(sampled)
    copies = [
        (np.pad(out[p:, -outputs:], (rows, (0, 0))), np.pad(into[-inputs:, q:], ((0, 0), columns)))
        for out, into in wiring.copies
    ]
    return Wiring(
        base,
        copies,
        direct,
        np.pad(wiring.error[p:], (rows, (0, 0))),
        *(
            np.pad(part[:, q:], ((0, 0), columns))
            for part in (wiring.setpoints, wiring.disturbances)
        ),
    )


def _uncertain_signals(generalized: GeneralizedPlant) -> tuple[int, int]:
    """Return how many rows and columns of M belong to the uncertainty."""
    blocks = [part.block for part in generalized.parts if part.kind != "performance"]
    return sum(block.cols for block in blocks), sum(block.rows for block in blocks)


def _continuous_signals(generalized: GeneralizedPlant) -> tuple[int, int]:
    """Return how many rows and columns are continuous: in a user's own plant, all of them."""
    if any(kind == "z" for kind, _ in generalized.signals[0]):
        return len(generalized.row_blocks), len(generalized.column_blocks)
    return _uncertain_signals(generalized)


def _pattern(generalized: GeneralizedPlant) -> RealArray:
    """Return the largest size that each element of Delta can have."""
    from scipy.linalg import block_diag

    blocks = [part.block for part in generalized.parts if part.kind != "performance"]
    return np.asarray(
        block_diag(
            *(np.ones((b.rows, b.cols)) if isinstance(b, Full) else np.eye(b.rows) for b in blocks)
        )
    )


def _open_loop(generalized: GeneralizedPlant) -> LinearSystem:
    """Return the continuous ``[v; u] -> [z; y]``, without the weights."""
    wiring = generalized.wiring
    return (
        reduce(add, [wiring.base.wired(out, into) for out, into in wiring.copies]) + wiring.direct
    )
