"""The parts of the branch and bound: enclosures, the level test, and `mu_peak` with a gap."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import expm

import robustdesign as rd
from robustdesign.peak.boxes.continuous import enclose_response
from robustdesign.peak.boxes.enclosure import Enclosure, exponential, never_singular, solve
from robustdesign.peak.boxes.level_test import stays_below_one
from robustdesign.ssv.blocks import structure_of
from robustdesign.systems.state_space import LinearSystem

SEEDS = st.integers(0, 10**9)


def drawn(rng, variables, count, size, spread):
    shape = (1 + variables, count, size, size)
    terms = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    terms[1:] *= spread
    return Enclosure(terms, 0.2 * spread * rng.random(shape[1:]))


def member(rng, enclosure, t):
    error = enclosure.radius * np.exp(2j * np.pi * rng.random(enclosure.shape))
    return np.tensordot([1, *t], enclosure.terms, 1) + error


def holds(enclosure, t, matrices):
    distance = np.abs(matrices - np.tensordot([1, *t], enclosure.terms, 1))
    return (distance <= enclosure.radius + 1e-11)[enclosure.found].all()


@settings(max_examples=20)
@given(SEEDS, st.integers(1, 3))
def test_arithmetic_encloses_every_member(seed, variables):
    rng = np.random.default_rng(seed)
    first, second = (drawn(rng, variables, 12, 3, 0.02) for _ in range(2))
    results = first @ second, solve(first, second), exponential(first)
    assert results[1].found.any()
    for t in np.clip(rng.uniform(-2, 2, (5, variables)), -1, 1):
        a, b = member(rng, first, t), member(rng, second, t)
        for enclosure, truth in zip(results, (a @ b, np.linalg.solve(a, b), expm(a)), strict=True):
            assert holds(enclosure, t, truth)


@settings(max_examples=20)
@given(SEEDS)
def test_a_cell_with_a_singular_member_is_never_cleared(seed):
    rng = np.random.default_rng(seed)
    matrices, t = drawn(rng, 2, 30, 3, 0.01), rng.uniform(-1, 1, 2)
    assert never_singular(matrices).any()
    shift = np.linalg.eigvals(member(rng, matrices, t))[:, :1, None] * np.eye(3)
    assert not never_singular(matrices - shift).any()


@settings(max_examples=15)
@given(SEEDS, st.booleans())
def test_a_response_with_delays_lies_in_its_enclosure(seed, endless):
    rng = np.random.default_rng(seed)
    a, b, c, d = (rng.normal(size=(3, 3)) for _ in range(4))
    system = LinearSystem(a - 2 * np.eye(3), b, c, 0.2 * d, rng.uniform(0.1, 2, 1))
    low = np.geomspace(0.01, 300, 20)
    high = np.full(20, np.inf) if endless else 1.1 * low
    with np.errstate(all="ignore"):
        enclosure = enclose_response(system, low, high)
    assert enclosure.found.any()
    for t in (-1, -0.4, 0, 0.9):
        omega = 2 * low / (1 - t) if endless else low * (1.05 + 0.05 * t)
        assert holds(enclosure, [t], np.moveaxis(system.response(omega), -1, 0))


@settings(max_examples=8)
@given(SEEDS)
def test_the_level_test_passes_no_cell_with_a_witness(seed):
    rng = np.random.default_rng(seed)
    blocks = (rd.Real(2), rd.Real(1), rd.Complex(1))
    matrices = drawn(rng, 1, 20, 4, 0.02)
    members = np.moveaxis(member(rng, matrices, [rng.choice([-1, 1])]), 0, -1)
    bounds = rd.mu(members, blocks, jobs=1)
    for level, expected in ((bounds.lower, False), (2 * bounds.upper, True)):
        passed, _, _ = stays_below_one(matrices * (1 / level[:, None, None]), structure_of(blocks))
        assert passed.any() == expected


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("blocks", [[[-1, 0]] * 4, [[1, 1], [-2, 0], [-1, 0]]])
def test_a_gap_is_closed_with_a_true_witness(blocks, dt):
    import control

    rng = np.random.default_rng(3)
    a, b, c = rng.normal(size=(5, 5)), rng.normal(size=(5, 4)), rng.normal(size=(4, 5))
    system = control.ss(a - (np.linalg.eigvals(a).real.max() + 0.3) * np.eye(5), b, c, 0)
    system = system.sample(dt) if dt else system
    plain, peak = (rd.mu_peak(system, blocks, gap=gap, jobs=1) for gap in (None, 0.005))
    assert peak.certified and not peak.notes and peak.lower >= 0.995 * peak.upper
    assert plain.lower <= peak.upper and peak.lower <= plain.upper
    matrix = system(np.exp(1j * peak.omega * dt) if dt else 1j * peak.omega)
    assert np.abs(np.linalg.eigvals(matrix @ peak.delta) - 1).min() < 1e-6
    assert np.linalg.norm(peak.delta, 2) == approx(1 / peak.lower)


@pytest.mark.parametrize("gap", [0, 1, -0.1, float("nan"), "tight"])
def test_a_gap_is_a_share(gap):
    import control

    with pytest.raises(rd.RobustDesignError, match="gap"):
        rd.mu_peak(control.tf(1, [1, 1]), [[-1, 0]], gap=gap)
