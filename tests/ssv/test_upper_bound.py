"""The upper bound against closed forms, other solvers, and the meaning of its certificate."""

import numpy as np
import pytest
import scipy.linalg
import slycot
from hypothesis import given
from hypothesis import strategies as st
from ssv.awkward_matrices import (
    FAMILIES,
    KINDS,
    holds_exactly,
    in_other_units,
    left_side,
    normal,
    problem,
    shape_of,
    structured,
    sweep,
)

from robustdesign import Complex, Full, Real, mu

A, B = 1 + 2j, -3 + 0.5j
MIXED = [Real(2), Complex(1), Full(2, 3)]
# The first three are from Skogestad and Postlethwaite (2005), chapter 8.
KNOWN = [
    ([[A, A], [B, B]], [Complex(2)], abs(A + B)),
    ([[A, A], [B, B]], [Complex(1)] * 2, abs(A) + abs(B)),
    ([[A, A], [B, B]], [Full(2)], np.sqrt(2 * abs(A) ** 2 + 2 * abs(B) ** 2)),
    ([[0, 0, 3], [0, 0, 4j], [12, 5, 0]], [Full(2), Full(1)], np.sqrt(5 * 13)),
    ([[1, 1e6], [0, 1]], [Complex(1)] * 2, 1),
    ([[1, 1e6], [0, 1]], [Complex(2)], 1),
    ([[5.34]], [Real(1)], 5.34),
    ([[1 + 2j]], [Real(1)], 0),
    ([[1 + 1e-6j]], [Real(1)], 0),
    ([[1, 10], [-10, 1]], [Real(1)] * 2, np.sqrt(101)),
    ([[1, 10], [-10, 1]], [Real(2)], 0),
]
seeds = st.integers(0, 2**32)


def upper(matrix, blocks, **options):
    bounds = mu(matrix, blocks, lower=False, **options)
    assert bounds.verify()
    assert not np.any(bounds.failed)
    return bounds.upper


def ab13md(matrix, blocks):
    sizes = np.array([block.rows for block in blocks])
    kinds = np.array([1 if isinstance(block, Real) else 2 for block in blocks])
    return slycot.ab13md(matrix, sizes, kinds)[0]


@pytest.mark.parametrize("scale", [1e-12, -1, 1e12])
@pytest.mark.parametrize(("matrix", "blocks", "expected"), KNOWN)
def test_known_answers_in_any_units(matrix, blocks, expected, scale):
    matrix = scale * np.array(matrix)
    for each in (matrix, in_other_units(matrix, blocks, 0)):
        assert upper(each, blocks) == pytest.approx(abs(scale) * expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("family", FAMILIES)
def test_zero_matrix_has_bound_zero(family):
    blocks = FAMILIES[family]
    assert upper(np.zeros(shape_of(blocks)), blocks) == 0


@pytest.mark.parametrize("size", [6, 18])
@pytest.mark.parametrize("block", [Complex(1), Complex(3), Real(1), Real(2)])
def test_triangular_matrix_has_the_bound_of_its_diagonal(block, size):
    nilpotent = np.triu(normal(np.random.default_rng(size), size, size), 1)
    blocks = [block] * (size // block.size)
    assert upper(nilpotent, blocks) < 1e-10
    assert upper(100 * nilpotent - 2 * np.eye(size), blocks) == pytest.approx(2, rel=1e-6)


@given(seeds)
def test_rank_one_matrix_sums_over_the_blocks(seed):
    u, v = normal(np.random.default_rng(seed), 2, 6)
    blocks = [Complex(2), Complex(1), Full(3)]
    expected = abs(u[:2] @ v[:2]) + abs(u[2] * v[2]) + np.linalg.norm(u[3:]) * np.linalg.norm(v[3:])
    assert upper(np.outer(u, v), blocks) == pytest.approx(expected, rel=1e-6)


@given(seeds, st.integers(1, 5))
def test_one_block_gives_an_eigenvalue_or_a_singular_value(seed, size):
    matrix = normal(np.random.default_rng(seed), size, size + 1)
    assert upper(matrix, [Full(size + 1, size)]) == pytest.approx(np.linalg.norm(matrix, 2), 1e-9)
    radius = np.abs(np.linalg.eigvals(matrix[:, 1:])).max()
    assert upper(matrix[:, 1:], [Complex(size)]) == pytest.approx(radius, rel=1e-6)


@pytest.mark.parametrize("blocks", [[Full(1), Full(1), Full(2)], [Complex(1)] * 8, [Full(2)] * 4])
def test_complex_sweep_agrees_with_ab13md(blocks):
    matrices = sweep(blocks, 24)
    expected = [ab13md(matrices[:, :, n], blocks) for n in range(24)]
    assert upper(matrices, blocks) == pytest.approx(expected, rel=1e-6)


def test_mixed_sweep_is_never_looser_than_ab13md():
    blocks = [*[Real(1)] * 6, Full(2)]
    matrices = sweep(blocks, 24)[:, :, 1:]
    theirs = np.array([ab13md(matrices[:, :, n], blocks) for n in range(23)])
    assert (upper(matrices, blocks) <= theirs * (1 + 1e-6)).all()


@pytest.mark.parametrize("family", ["complex", "repeated", "mixed", "mixed repeated"])
def test_agrees_with_the_lmi_solver(family):
    blocks = FAMILIES[family][1:]
    matrices = normal(np.random.default_rng(1), *shape_of(blocks), 2)
    reference = upper(matrices, blocks, solver="lmi", jobs=1)
    assert upper(matrices, blocks) == pytest.approx(reference, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_awkward_matrices_give_the_same_bound_in_any_units(family, kind):
    for seed in range(12):
        matrix, blocks = problem(family, kind, seed)
        scale = 10.0 ** (2 * seed - 12)
        moved = upper(scale * in_other_units(matrix, blocks, seed), blocks) / scale
        size = np.linalg.norm(matrix, 2)
        assert upper(matrix, blocks) == pytest.approx(moved, rel=1e-6, abs=1e-6 * size)


@pytest.mark.parametrize("family", FAMILIES)
def test_certificate_holds_in_exact_arithmetic(family):
    small = [
        (matrix, blocks)
        for kind in KINDS
        for matrix, blocks in (problem(family, kind, seed) for seed in range(30))
        if 1 < max(matrix.shape) <= 5
    ]
    assert len(small) >= 10
    for matrix, blocks in small[:30]:
        assert holds_exactly(matrix, mu(matrix, blocks, lower=False))


@pytest.mark.parametrize("kind", ["dense", "rank one", "triangular", "nilpotent"])
@pytest.mark.parametrize("family", FAMILIES)
def test_scalings_are_definite_to_plain_eigenvalues_and_commute(family, kind):
    for seed in range(8):
        matrix, blocks = problem(family, kind, seed)
        b = mu(matrix, blocks, lower=False)
        assert np.linalg.eigvalsh(b.d_rows)[0] > 0
        assert np.linalg.eigvalsh(b.d_cols)[0] > 0
        delta = structured(blocks, np.random.default_rng(seed))
        np.testing.assert_allclose(b.d_cols @ delta, delta @ b.d_rows, rtol=1e-12)
        np.testing.assert_allclose(delta.conj().T @ b.g, b.g.conj().T @ delta, rtol=1e-12)


@pytest.mark.parametrize("blocks", [MIXED, [Complex(1), Full(3, 1), Full(1, 2)]])
def test_sweep_has_frequency_last_and_a_tight_certificate_at_each(blocks):
    (p, q), matrices = shape_of(blocks), sweep(blocks, 70)
    b = mu(matrices, blocks)
    assert b.upper.shape == b.lower.shape == b.failed.shape == (70,)
    assert (b.d_rows.shape, b.d_cols.shape) == ((p, p, 70), (q, q, 70))
    assert b.g.shape == b.delta.shape == (q, p, 70)
    for n in range(70):
        left = left_side(matrices[..., n], b.d_rows[..., n], b.g[..., n])
        level = scipy.linalg.eigh(left, b.d_cols[..., n], eigvals_only=True)[-1]
        assert b.upper[n] == pytest.approx(np.sqrt(level), rel=1e-6)
        assert b.upper[n] == pytest.approx(upper(matrices[..., n], blocks), rel=1e-6)


def test_one_matrix_gives_floats_and_leaves_its_argument_alone():
    matrix = normal(np.random.default_rng(0), 6, 5)
    before = matrix.copy()
    b = mu(matrix, MIXED, lower=False)
    assert (type(b.upper), b.lower, b.delta, b.failed) == (float, 0, None, False)
    assert (b.d_rows.shape, b.d_cols.shape, b.g.shape) == ((6, 6), (5, 5), (5, 6))
    assert np.array_equal(matrix, before)
    matrix *= 2
    assert b.verify()


@pytest.mark.parametrize("blocks", [MIXED, [Complex(1)] * 6])
def test_result_does_not_depend_on_jobs(blocks):
    matrices = sweep(blocks, 700)
    one = mu(matrices, blocks, lower=False, jobs=1)
    for jobs in (2, 5, None):
        other = mu(matrices, blocks, lower=False, jobs=jobs)
        for name in ("upper", "d_rows", "d_cols", "g"):
            assert np.array_equal(getattr(one, name), getattr(other, name))


@pytest.mark.parametrize("blocks", [MIXED, [Real(1)] * 5, [Complex(1)] * 8])
def test_a_start_from_the_neighbouring_frequency_changes_no_bound(blocks):
    matrices = sweep(blocks, 300)
    shuffled = np.random.default_rng(0).permutation(300)
    assert upper(matrices, blocks)[shuffled] == pytest.approx(
        upper(matrices[:, :, shuffled], blocks), rel=2e-7, abs=1e-6
    )


def test_even_a_misleading_start_gives_the_same_bound():
    blocks = [Complex(1), Complex(1), Full(2)]
    matrices = sweep(blocks, 30)
    other = np.stack([in_other_units(matrices[..., n], blocks, n) for n in range(30)], axis=-1)
    for nearby in (1.01 * matrices, other):
        start = mu(nearby, blocks, lower=False)
        assert upper(matrices, blocks, start=start) == pytest.approx(upper(matrices, blocks), 1e-6)


def test_scalings_beyond_floating_point_are_flagged_and_the_bound_still_holds():
    rotation = np.linalg.qr(normal(np.random.default_rng(0), 8, 8))[0]
    b = mu(rotation @ np.eye(8, k=1) @ rotation.conj().T, [Complex(8)], lower=False)
    assert b.failed
    assert b.verify()
    assert "not converged" in repr(b)
