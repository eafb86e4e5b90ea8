"""The pieces of the synthesis, each against differences, a closed form or another solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustdesign as rd
from robustdesign.synthesis.hinfinity import hinfinity
from robustdesign.synthesis.modal import ModalController, PoleRegion, integrators
from robustdesign.synthesis.models import design_model, hidden_modes
from robustdesign.synthesis.problem import FourBlocks
from robustdesign.synthesis.smooth_bound import SmoothBound
from robustdesign.synthesis.starts import rearranged
from robustdesign.systems.state_space import LinearSystem

STRUCTURES = [
    (rd.Full(3, 2),),
    (rd.Complex(1), rd.Complex(2), rd.Full(1, 2)),
    (rd.Real(2), rd.Real(1), rd.Full(2, 1)),
]
seeded = settings(max_examples=10, deadline=None, derandomize=True)


def second_differences(function, step=1e-4):
    left, middle, right = (function(t) for t in (-step, 0, step))
    return (right - left) / (2 * step), (left + right - 2 * middle) / step**2


def random_controller(rng):
    modes = [
        *integrators([2, 0]),
        *((rng.normal(size=(n, n)), rng.normal(size=(n, 2))) for n in (2, 2, 1)),
    ]
    return ModalController.of_modes(modes, rng.normal(size=(3, 9)), 2)


@seeded
@given(st.sampled_from(STRUCTURES), st.integers(0, 999))
def test_the_smooth_bound_lies_above_mu_and_has_these_derivatives(blocks, seed):
    rng, bound = np.random.default_rng(seed), SmoothBound(blocks)
    p, q = bound.shape
    shapes = [(2, 3), (2, q), (p, q), (p, 3), (p, 2), (3, 2)]
    *parts, gain = (rng.normal(size=(1, *shape, 2)) @ [1, 1j] for shape in shapes)
    plant = FourBlocks(*parts)
    scaling = bound.moved(bound.unit_scaling(1), 0.3 * rng.normal(size=(1, bound.unknowns)))
    way = rng.normal(size=12 + bound.unknowns) / 4

    def height(t):
        closed = plant.closed(gain + t * (way[:6] + 1j * way[6:12]).reshape(3, 2))
        return bound.height(closed.matrix, bound.moved(scaling, t * way[None, 12:]), 5, 0.01)[0]

    value, gradient, hessian = bound.derivatives(plant.closed(gain), scaling, 5, 0.01)
    expected = height(0), *second_differences(height)
    assert (value[0], gradient[0] @ way, way @ hessian[0] @ way) == pytest.approx(
        expected, 1e-4, 1e-5
    )
    assert np.exp(value[0]) >= rd.mu(plant.closed(gain).matrix[0], blocks, lower=False).upper


@seeded
@given(st.integers(0, 999))
def test_the_modal_form_and_its_derivatives(seed):
    rng, s, region = np.random.default_rng(seed), np.array([3 + 1j, 5j]), PoleRegion(9.0)
    controller = random_controller(rng)
    way, weights = rng.normal(size=len(controller.layout.rows)), rng.normal(size=(2, 12))

    def weighted(t):
        response = (
            LinearSystem(*controller.moved(t * way).parts).at(s).transpose(2, 0, 1).reshape(2, -1)
        )
        return (weights * np.hstack([response.real, response.imag])).sum()

    factors = controller.factors(s)
    slope = (weights * (controller.jacobian(factors) @ way)).sum()
    bend = way @ controller.curvature(factors, weights) @ way
    assert (slope, bend) == pytest.approx(second_differences(weighted), 1e-4, 1e-5)
    gradient, hessian = controller.barrier_derivatives(region)
    expected = second_differences(lambda t: controller.moved(t * way).barrier(region))
    assert (gradient @ way, way @ hessian @ way) == pytest.approx(expected, 1e-4, 1e-5)
    before, after = (LinearSystem(*k.parts) for k in (controller, rearranged(controller, region)))
    assert after.at(s) == pytest.approx(before.at(s))


@settings(seeded, max_examples=60)
@given(st.integers(0, 999), st.integers(1, 2), st.sampled_from([None, 0.1]))
def test_the_barrier_is_finite_just_where_the_poles_are_inside(seed, size, decay):
    a = np.random.default_rng(seed).normal(size=(size, size)) - np.eye(size) / 2
    controller = ModalController.of_modes([(a, np.ones((size, 1)))], np.ones((1, size + 1)), 0)
    poles = np.linalg.eigvals(a)
    inside = np.abs(poles).max() < 1.5 and (decay is None or poles.real.max() < -decay)
    assert np.isfinite(controller.barrier(PoleRegion(1.5, decay))) == inside


def test_the_riccati_equations_reach_the_coprime_factor_optimum():
    """For G = 1/s the least level is sqrt(2) (McFarlane and Glover, 1992)."""
    plant = LinearSystem([[0]], [[1, 0, 1]], [[1], [0], [1]], [[0, 1, 0], [0, 0, 1], [0, 1, 0]])
    controller, level = hinfinity(plant, 1, 1)
    closed = plant.lower_lft(controller)
    gains = np.linalg.norm(closed.response(np.geomspace(1e-3, 1e3, 99)), 2, axis=(0, 1))
    assert closed.poles().real.max() < 0 and 2**0.5 <= level < 1.031 * 2**0.5
    assert gains.max() < 1.031 * level


def test_a_discrete_model_keeps_its_response_in_the_w_plane():
    system = LinearSystem([[0.5, 1], [0, 1]], [[0], [1]], [[1, 0]], [[0.3]], dt=0.2)
    omega = np.array([0.1, 3, 15])
    warped = design_model(system, 3).response(10 * np.tan(omega / 10))
    assert warped == pytest.approx(system.response(omega), rel=1e-6)


def test_hidden_modes_are_named_with_their_cause():
    system = LinearSystem(np.diag([1, 2, 3, -1]), [[0], [1], [1], [0]], [[1, 0, 1, 1]], [[0]])
    assert sorted(hidden_modes(system), key=str) == [
        (1, "no control moves"),
        (2, "no measurement sees"),
    ]
