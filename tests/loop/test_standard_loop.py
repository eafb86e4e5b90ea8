import pickle

import numpy as np
import pytest
from loop.loops import make_problem, on_error
from scipy.linalg import block_diag

from robustdesign.common.errors import InputError
from robustdesign.controllers import Gains
from robustdesign.loop.stability.check import check_stability
from robustdesign.study.format.robustness import FrequencyTable, UncertaintyTable
from robustdesign.systems.state_space import LinearSystem

OMEGA = np.array([0.03, 0.7, 4.0])
G = [["k/(s+1)", "exp(-s)/(3s+1)", 0.2], ["1/s", "-2/(s+2)", "1/(s+4)"]]
GD = [["k/(2s+1)"], ["0.5/s"]]
UNCERTAINTY = {
    "parameters": {"k": {"nominal": 2, "percent": 25}},
    "input": [{"weight": [0.1, 0.2, "s/(s+1)"]}, {"weight": 0.05, "structure": "full"}],
    "additive": {"weight": "0.1/(s+1)"},
    "output": {"weight": [0.3, 0.1], "structure": "full", "name": "sensors"},
}
AIM = {"weight": ["1/s", 0.5], "effort": 0.1, "inputs": ["setpoints", "disturbances", "inputs"]}


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_gains(rng):
    return Gains(*(random_complex(rng, 3, columns, len(OMEGA)) for columns in (2, 2, 1)))


@pytest.fixture(scope="module")
def problem():
    return make_problem(G, UNCERTAINTY, {"all": AIM}, Gd=GD)


def test_closing_m_with_delta_gives_the_perturbed_loop(problem):
    rng = np.random.default_rng(0)
    channel, gains = problem.requirement("rp.all").generalized_plant(), random_gains(rng)
    matrices = channel.on_grid(OMEGA).matrix(gains)
    real = 0.6
    diagonal, full = np.diag(random_complex(rng, 3)), random_complex(rng, 3, 3)
    additive, output = random_complex(rng, 2, 3), random_complex(rng, 2, 2)
    delta = block_diag(real * np.eye(channel.blocks[0].rows), diagonal, full, additive, output)
    q, p = delta.shape
    for n, s in enumerate(1j * OMEGA):
        k = 2 + 0.5 * real
        g = np.array(
            [[k / (s + 1), np.exp(-s) / (3 * s + 1), 0.2], [1 / s, -2 / (s + 2), 1 / (s + 4)]]
        )
        gd = np.array([[k / (2 * s + 1)], [0.5 / s]])
        g = (np.eye(2) + np.diag([0.3, 0.1]) @ output) @ (g + 0.1 / (s + 1) * additive)
        g = g @ (np.eye(3) + np.diag([0.1, 0.2, s / (s + 1)]) @ diagonal + 0.05 * full)
        ky, kr, kd = (part[:, :, n] for part in gains)
        y = np.linalg.solve(np.eye(2) + g @ ky, np.hstack([g @ kr, g @ kd + gd, g]))
        u = np.hstack([kr, kd, np.zeros((3, 3))]) - ky @ y
        expected = np.vstack([np.diag([1 / s, 0.5]) @ (np.eye(2, 6) - y), 0.1 * u])
        m = matrices[:, :, n]
        closed = m[p:, q:] + m[p:, :q] @ delta @ np.linalg.solve(
            np.eye(p) - m[:p, :q] @ delta, m[:p, q:]
        )
        np.testing.assert_allclose(closed, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("key", ["rs", "np.all", "rp.all", "peaks.S", "peaks.T", "peaks.KS"])
@pytest.mark.parametrize("parts", [1, 2, 3])
def test_pull_back_is_the_derivative(problem, key, parts):
    assert_pull_back_is_the_derivative(problem.requirement(key), parts)


def assert_pull_back_is_the_derivative(requirement, parts):
    rng = np.random.default_rng(1)
    sweep = requirement.generalized_plant().on_grid(OMEGA)
    gains, change = Gains(*random_gains(rng)[:parts]), random_gains(rng)[:parts]
    slope = random_complex(rng, *sweep.matrix(gains).shape)

    def value(step):
        moved = Gains(*(part + step * d for part, d in zip(gains, change, strict=False)))
        return (slope.conj() * sweep.matrix(moved)).real.sum(axis=(0, 1))

    pulled = sweep.pull_back(gains, slope)
    derivative = sum(
        (p.conj() * d).real.sum(axis=(0, 1)) for p, d in zip(pulled, change, strict=False)
    )
    np.testing.assert_allclose(
        derivative, (value(1e-6) - value(-1e-6)) / 2e-6, rtol=1e-5, atol=1e-7
    )


def test_the_sensitivity_keeps_its_digits_under_high_gain():
    problem = make_problem("1/s", performances={"p": {"weight": "1/s^2"}})
    omega = np.array([1e-12])
    matrix = (
        problem.requirement("np.p")
        .generalized_plant()
        .on_grid(omega)
        .matrix(Gains(1 / (1j * omega)[None, None]))
    )
    assert matrix[0, 0, 0] == pytest.approx(1, rel=1e-12)


def test_a_problem_pickles(problem):
    copy, gains = pickle.loads(pickle.dumps(problem)), random_gains(np.random.default_rng(2))
    first, second = (
        p.requirement("rp.all").generalized_plant().on_grid(OMEGA).matrix(gains)
        for p in (problem, copy)
    )
    np.testing.assert_array_equal(first, second)


def test_the_grid_covers_the_band_and_ends_at_nyquist():
    problem = make_problem("1/(s+1)", band={"min": 0.01, "max": 100})
    assert problem.grid()[[0, -1]] == pytest.approx([0.01, 100])
    assert problem.grid(dt=0.5)[-1] == pytest.approx(2 * np.pi)
    with pytest.raises(InputError, match=r"frequency\.min: must lie below the Nyquist"):
        problem.grid(dt=1000)


def test_short_forms():
    table = UncertaintyTable.read({"Input": 0.1, "output": [0.1, "s/(s+1)"]})
    assert [entry.weight for entry in (*table.input, *table.output)] == [0.1, [0.1, "s/(s+1)"]]
    with pytest.raises(InputError, match="max: must be greater than min"):
        FrequencyTable.read({"min": 2, "max": 1})


@pytest.mark.parametrize(
    ("uncertainty", "aim", "message"),
    [
        ({"input": {"weight": [1, 2]}}, {}, r"uncertainty\.input\.weight"),
        ({"input": [{"weight": 1}, {"weight": "1/(s-1)"}]}, {}, r"input\[2\]\.weight: .*unstable"),
        ({"additive": {"weight": 1, "structure": "diagonal"}}, {}, "has no diagonal"),
        ({"input": {"weight": 1, "name": "a"}, "output": {"weight": 1, "name": "a"}}, {}, "taken"),
        ({}, {"inputs": "disturbances"}, r"performance\.p\.inputs: the plant has no disturbances"),
        ({}, {"inputs": []}, "is empty"),
        (
            {},
            {"inputs": "setpoints", "filters": {"noise": 1}},
            r"filters\.noise: would not be used",
        ),
        ({"additive": {"weight": [1, 2], "structure": "elements"}}, {}, "but G is 1 x 3"),
        ({}, {"effort": "s"}, r"performance\.p\.effort"),
    ],
)
def test_bad_input_names_its_key(uncertainty, aim, message):
    with pytest.raises(InputError, match=message):
        make_problem([["1/(s+1)", 1, 2]], uncertainty, {"p": {"weight": 1, **aim}})


SHAPED = {
    "weight": "1/(s+1)",
    "effort": 0.1,
    "output": "s/(s+3)",
    "filters": {"setpoints": "2/(s+2)", "disturbances": "1/s", "noise": [0.1, "s/(s+5)"]},
}
ELEMENTS = {"additive": {"structure": "elements", "weight": [[0.1, 0, 0], ["0.2/s", 0, 0.3]]}}


@pytest.fixture(scope="module")
def shaped():
    plant = [["1/(s+1)", *G[0][1:]], G[1]]
    return make_problem(plant, ELEMENTS, {"p": SHAPED}, Gd=[[1], ["1/(s+1)"]], measured="y1")


def test_noise_filters_elements_and_a_measured_output(shaped):
    rng = np.random.default_rng(3)
    gains, delta = random_gains(rng), random_complex(rng, 3)
    matrices = shaped.rp["p"].generalized_plant().on_grid(OMEGA).matrix(gains)
    for n, s in enumerate(1j * OMEGA):
        g = np.array(
            [[1 / (s + 1), np.exp(-s) / (3 * s + 1), 0.2], [1 / s, -2 / (s + 2), 1 / (s + 4)]]
        )
        g += [[0.1 * delta[0], 0, 0], [0.2 / s * delta[1], 0, 0.3 * delta[2]]]
        r = np.array([[0, 0, 0, 0], [2 / (s + 2), 0, 0, 0]])
        d = np.array([[0, 1 / s, 0, 0]])
        noise = np.array([[0, 0, 0.1, 0], [0, 0, 0, s / (s + 5)]])
        ky, kr, kd = (part[:, :, n] for part in gains)
        known = kr @ r + kd @ d - ky @ noise
        y = np.linalg.solve(np.eye(2) + g @ ky, g @ known + np.array([[1], [1 / (s + 1)]]) @ d)
        expected = np.vstack([(r - y)[1] / (s + 1), 0.1 * (known - ky @ y), y[1] * s / (s + 3)])
        m = matrices[:, :, n]
        inner = np.linalg.solve(np.eye(3) - m[:3, :3] * delta, m[:3, 3:])
        np.testing.assert_allclose(m[3:, 3:] + m[3:, :3] * delta @ inner, expected, atol=1e-10)


def test_pull_back_through_filters(shaped):
    assert_pull_back_is_the_derivative(shaped.rp["p"], 3)


def test_the_textbook_plant_closes_to_m(shaped):
    generalized = shaped.rp["p"].generalized_plant()
    k = np.array([[0.3, 0.1], [0, -0.2], [0.5, 0.4]])
    direct = generalized.on_grid(OMEGA).matrix(Gains(np.repeat(k[:, :, None], 3, axis=2)))
    closed = generalized.textbook().lower_lft(k).response(OMEGA)
    np.testing.assert_allclose(closed, direct, atol=1e-10)


def test_an_error_in_an_integrators_gain_adds_no_second_integrator():
    problem = make_problem("exp(-s)/s", {"additive": {"structure": "elements", "weight": "0.2/s"}})
    loop = problem.perturbed_open_loop({}, {"additive": LinearSystem.static([[0.5]])})
    assert loop.response([1.0])[0, 0, 0] == pytest.approx((np.exp(-1j) + 0.1) / 1j)
    assert check_stability(loop, on_error(problem, 0.3)).stable


def test_a_measured_output_takes_no_weight():
    def build(weight):
        return make_problem([["1/s"], [1]], {}, {"p": {"weight": weight}}, measured="y2")

    assert build([0.5, 0]).performances["p"].outputs["error"].d.tolist() == [[0.5]]
    with pytest.raises(InputError, match=r"weight\[2\]: y2 is only measured"):
        build([0.5, 1])
