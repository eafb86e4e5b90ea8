"""Real parameters and uncertain dead times, against closed forms, roots and published figures."""

import itertools
import math

import numpy as np
import pytest
from pytest import approx

import robustdesign as rd
from robustdesign.analysis import evidence
from robustdesign.common.budget import time_limit
from robustdesign.loop.stability.result import STABLE


def study(G, K, parameters, sample_time=None, uncertainty=None, **tables):
    controller = {"type": "transfer", "K": K} | (
        {"sample_time": sample_time} if sample_time else {}
    )
    ranges = {
        name: dict(
            zip(
                ("nominal", "percent") if len(r) == 2 else ("min", "nominal", "max"), r, strict=True
            )
        )
        for name, r in parameters.items()
    }
    return rd.Study(
        plant=G if isinstance(G, dict) else {"G": G},
        uncertainty={"parameters": ranges, **(uncertainty or {})},
        controllers={"c": controller},
        **tables,
    )


def analyze(*arguments, **tables):
    return rd.analyze(study(*arguments, **tables), jobs=1)["c"]


def figure(path, *arguments, **tables):
    from robustdesign.analysis import peak_figure
    from robustdesign.study.study import setup_of

    setup = setup_of(study(*arguments, **tables))
    family = setup.structures["c"]
    return peak_figure(setup.problem.requirement(path), family.build(family.values()), jobs=1)


def assert_encloses(peak, truth, rel=2e-4, gap=0.01):
    assert peak.certified
    assert peak.lower == approx(truth, rel=rel)
    assert truth * (1 - rel) <= peak.upper <= peak.lower / (1 - gap)


SHELL = [
    [
        "(4.05+2.11 e1) exp(-27s)/(50s+1)",
        "(1.77+0.39 e2) exp(-28s)/(60s+1)",
        "(5.88+0.59 e3) exp(-27s)/(50s+1)",
    ],
    [
        "(5.39+3.29 e1) exp(-18s)/(50s+1)",
        "(5.72+0.57 e2) exp(-14s)/(60s+1)",
        "(6.90+0.89 e3) exp(-15s)/(40s+1)",
    ],
    [
        "(4.38+3.11 e1) exp(-20s)/(33s+1)",
        "(4.42+0.73 e2) exp(-22s)/(44s+1)",
        "(7.20+1.33 e3)/(19s+1)",
    ],
]

# Each RS is from the roots of the characteristic equation, or the eigenvalues of the exactly
# sampled loop, with a bisection on the size of the box.
LOOPS = {
    "buck converter": (
        0.253491,
        "112.5(1 + 0.4 C s)/(7.9 L C s^2 + (L + 3.1975 C) s + 7.525)",
        "9.397e5 (s + 19486)(s + 19484)/(s (s + 202660)(s + 202625))",
        {"L": (300e-6, 20), "C": (20e-6, 20)},
    ),
    "delay margin": (0.45 / 0.5419, "exp(-theta*s)/(10s+1)", "10(1+1/(8s))", {"theta": (1, 45)}),
    "dead time and resonance": (
        0.5 / 0.1857,
        "exp(-theta*s)/((10s+1)(0.01s^2+0.002s+1))",
        "2.5(1+1/(10s))",
        {"theta": (1, 50)},
    ),
    "pole through infinity": (
        0.8,
        "k exp(-s)/((10s+1)(t2*s+1))",
        "1+1/(10s)",
        {"k": (1, 20), "t2": (0.5, 80)},
    ),
    "gain through zero": (
        1.1,
        "k exp(-theta*s)/(10s+1)",
        "1+1/(10s)",
        {"k": (1, 110), "theta": (1, 20)},
    ),
    "asymmetric damping": (
        0.729,
        "k wn^2/((9.877s+1)(s^2+2 zeta wn s+wn^2))",
        "0.07452(1+1/(15.33s)+1.606s/(0.3212s+1))",
        {"k": (1.274, 13.53), "wn": (0.5375, 32.45), "zeta": (0.02827, 0.03861, 0.04207)},
    ),
    "sampled dead time": (
        0.6 / 0.4174,
        "exp(-theta*s)/(10s+1)",
        "2.2(1+1/(10s)+s/(0.1s+1))",
        {"theta": (1.5, 40)},
        1,
    ),
    "resonance that aliases inside its range": (
        1 / 0.4546,
        "wn^2/((s+1)(s^2+0.01 wn s+wn^2))",
        "0.5+0.3/s",
        {"wn": (10, 10)},
        1,
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_known_margins_and_their_evidence(name):
    truth, G, K, *rest = LOOPS[name]
    result = analyze(G, K, *rest)
    assert_encloses(result.rs, truth, rel=3e-4)
    assert result.robustly_stable is (truth < 1)
    assert result.tolerated_percent == approx(100 / truth, rel=0.01)
    case = result.rs.worst_case
    assert case.size == approx(1 / truth, rel=3e-4) and case.check.startswith("unstable")


def test_the_shell_fractionator():
    """Prett and Morari (1987). RS is where the steady-state gain turns singular, at a corner."""
    K = np.diag(["0.2(1+1/(60s))", "0.2(1+1/(60s))", "0.3(1+1/(20s))"]).tolist()
    result = analyze(
        SHELL,
        [[entry or 0 for entry in row] for row in K],
        dict.fromkeys(("e1", "e2", "e3"), (-1, 0, 1)),
        performance={"p": {"weight": "(s/2 + 0.005)/s"}},
    )
    gains = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]])
    spread = np.array([[2.11, 0.39, 0.59], [3.29, 0.57, 0.89], [3.11, 0.73, 1.33]])
    corners = np.array(list(itertools.product((-1, 1), repeat=3)))[:, None] * spread
    roots = np.linalg.eigvals(np.linalg.solve(gains, corners))
    assert_encloses(result.rs, np.abs(roots[roots.imag == 0]).max())
    integral = np.diag([0.2 / 60, 0.2 / 60, 0.3 / 20])
    slowest = np.linalg.norm(np.linalg.inv((gains + corners) @ integral), 2, axis=(1, 2)).max()
    rp = result.rp["p"]
    assert_encloses(rp.worst_gain, 0.005 * slowest)
    assert result.robustly_stable and result.rs.upper < rp.lower > 0.99 * rp.upper


def first_order(k, tau, theta, s):
    return k * np.exp(-theta * s) / (tau * s + 1)


def test_gain_lag_and_dead_time_against_a_grid_of_plants():
    ranges = {"k": (2.5, 20), "tau": (2.5, 20), "theta": (2.5, 20)}
    rp = figure(
        "rp.p",
        "k exp(-theta*s)/(tau*s+1)",
        "0.2(1+1/(2.5s))",
        ranges,
        uncertainty={"input": 0.05},
        performance={"p": {"weight": "(s/2+0.05)/s"}},
    )
    s = 1j * np.geomspace(1e-3, 10, 4000)

    def parts(share):
        grid = np.meshgrid(*[2.5 + 0.5 * share * np.linspace(-1, 1, 5)] * 3)
        loop = first_order(*(g[..., None] for g in grid), s) * 0.2 * (1 + 0.4 / s)
        return np.abs((0.5 + 0.05 / s) / (1 + loop)), np.abs(0.05 * loop / (1 + loop))

    assert_encloses(rp, sum(parts(1 / rp.lower)).max())
    error, uncertain = parts(1.0)
    assert_encloses(rp.worst_gain, (error / (1 - uncertain)).max())
    assert rp.worst_gain.worst_case.parameters == approx({"k": 3, "tau": 2, "theta": 3})
    assert sum(rp.contributions.values()) == approx(1)
    assert (rp.curve.lower <= rp.curve.upper).all() and rp.curve.upper.max() <= rp.upper


def test_a_delay_that_is_a_formula_and_shares_its_parameter_with_the_gain():
    """With L = 0.5 exp(-d s/v)/(v s), the loop is stable while d/v^2 is below pi."""
    rs = figure("rs", "exp(-d*s/v)/(v*s)", 0.5, {"d": (1, 30), "v": (1, 20)})
    share = np.roots([0.04 * math.pi, -0.4 * math.pi - 0.3, math.pi - 1]).min()
    assert_encloses(rs, 1 / share)


def test_two_dead_times_in_a_coupled_loop():
    """The plant is triangular, so the loop with the least delay margin, pi/(2 K), decides."""
    G = [["exp(-a*s)/s", "3exp(-(a+b)*s)/(s+1)"], [0, "exp(-b*s)/s"]]
    rs = figure("rs", G, [[1, 0], [0, 0.5]], {"a": (0.9, 1, 1.2), "b": (1, 2, 3)})
    assert_encloses(rs, 1 / (math.pi - 2))
    assert rs.contributions == approx({"a": 0, "b": 1}, abs=1e-3)


def test_a_dead_time_stops_at_zero():
    """A shorter delay does no harm, however large the share."""
    result = analyze("exp(-theta*s)/s", 0.1, {"theta": (0, 1, 1.1)})
    assert_encloses(result.rs, 0.1 / (5 * math.pi - 1))
    assert " is 0 to 15.7" in result.notes[0] or "e-" in result.notes[0]


def test_an_ideal_pid_is_limited_by_its_gain_at_infinity():
    """|L| tends to 0.8 k, and the delay turns it to every phase."""
    rs = figure("rs", "k exp(-theta*s)/(10s+1)", "1+1/(10s)+8s", {"k": (1, 20), "theta": (1, 20)})
    assert rs.certified and 0.79 < rs.lower <= 0.8 <= rs.upper < 0.81


def test_a_discrete_plant():
    """The pole is a - 1.2, which reaches -1 at a = 0.2."""
    assert_encloses(figure("rs", {"G": "1/(z-a)", "dt": 1}, 1.2, {"a": (0.5, 50)}), 0.25 / 0.3)


def test_a_range_that_ends_on_the_limit_is_not_robustly_stable():
    result = analyze("k/(s+1)", "1/s", {"k": (1, 100)})
    assert result.robustly_stable is False and result.rs.worst_case.size <= 1


def test_no_verdict_and_no_worst_case_without_the_stability_test(monkeypatch):
    monkeypatch.setattr(evidence, "check_stability", lambda *_: STABLE)
    result = analyze("k/(s+1)^3", 4, {"k": (1, 150)})
    assert result.rs.lower > 1 and result.robustly_stable is None
    assert result.rs.worst_case is None and "did not confirm" in result.rs.notes[-1]


def test_a_passed_deadline_leaves_a_proved_bound_and_a_note():
    truth, *loop = LOOPS["asymmetric damping"]
    with time_limit(0):
        rs = figure("rs", *loop)
    assert rs.certified and rs.lower <= truth * 1.001 < rs.upper < math.inf
    assert "time limit" in rs.notes[0]


OSCILLATOR = ("18/(s^2 + 1.8s + k)", "2.3 + 3/s + 0.38s/(0.001s + 1)", {"k": (10, 40)})


def test_robgain_of_the_oscillator():
    """MathWorks' page on robgain gives 0.7821 to 0.7837."""
    aims = {"S": {"weight": 1, "robgain": [1.5, 0.9]}}
    found, hopeless = (
        analyze(*OSCILLATOR, uncertainty={"input": 0.5}, performance=aims).rp["S"].robgain
    )
    assert found.certified and 78.21 < found.tolerated_percent < found.at_most_percent < 78.37
    assert found.worst_case.check == "the weighted gain is 1.5"
    assert hopeless.at_most_percent == 0 and "nominal gain" in hopeless.notes[0]


def test_robgain_of_a_system_with_a_complex_block():
    """The gain is 1/|s + 1 - delta|, which is 1/(1 - N) at worst."""
    import control

    system = control.ss(-1, [[1, 1]], [[1], [1]], 0)
    found = rd.robgain(system, 4, blocks=[[1, 0]])
    assert found.certified and 74.9 < found.tolerated_percent <= 75 <= found.at_most_percent < 75.2
    with pytest.raises(rd.InputError, match="greater than 0"):
        rd.robgain(system, -1, blocks=[[1, 0]])


def test_one_loop_at_a_time_hides_the_spinning_satellite():
    """Its multiloop disk margin at the outputs is 0.376, though each loop alone has 2."""
    plant = {"A": [[0, 10], [-10, 0]], "B": np.eye(2), "C": [[1, 10], [-10, 1]]}
    controllers = {"c": {"type": "transfer", "K": [[1, -2], [0, 1]]}}
    margins = rd.analyze(rd.Study(plant=plant, controllers=controllers), jobs=1)["c"].margins
    assert margins.outputs.alpha == approx(0.376, abs=1e-3)
    assert [each.disk.alpha for each in margins.each_output.values()] == approx([2, 2], rel=1e-3)


def test_each_margin_of_one_loop_puts_a_root_on_the_axis():
    G = [
        ["12.8exp(-s)/(16.7s+1)", "-18.9exp(-3s)/(21s+1)"],
        ["6.6exp(-7s)/(10.9s+1)", "-19.4exp(-3s)/(14.4s+1)"],
    ]
    K = [["0.375(1+1/(8.29s))", 0], [0, "-0.075(1+1/(23.6s))"]]
    stated = rd.Study(plant={"G": G}, controllers={"c": {"type": "transfer", "K": K}})
    margins = rd.analyze(stated, jobs=1)["c"].margins

    def determinant(channel, factor, omega):
        s = 1j * omega
        table = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
        plant = np.array([[first_order(*entry, s) for entry in row] for row in table])
        gains = np.array([0.375 * (1 + 1 / (8.29 * s)), -0.075 * (1 + 1 / (23.6 * s))])
        gains[channel] *= factor
        return abs(np.linalg.det(np.eye(2) + plant * gains))

    for channel, each in enumerate(margins.each_input.values()):
        assert determinant(channel, each.gain, each.gain_omega) < 1e-6
        turn = np.exp(-1j * math.radians(each.phase))
        assert determinant(channel, turn, each.phase_omega) < 1e-6
        assert margins.inputs.alpha < each.disk.alpha < 2
        assert each.disk.gain < each.gain and each.disk.phase < each.phase


@pytest.mark.parametrize("sample_time", [None, 0.05])
@pytest.mark.parametrize(
    "plant",
    [
        {"A": [[-1, 0], [0, "-a"]], "B": [[1], [0]], "C": [[1, 1]]},
        {"A": [[-1, 0], [1, "-a"]], "B": [[1], [0]], "C": [[1, 0]]},
        {"A": [[-1, 0], [0, "-a"]], "B": [[1, 0], [0, 1]], "C": [[1, 1]], "disturbances": ["d"]},
    ],
)
def test_a_parameter_that_moves_a_hidden_mode_counts(plant, sample_time):
    """The mode is -a, whatever the controller does."""
    result = analyze(plant, 1, {"a": (1, 150)}, sample_time)
    unstable = rd.Study(
        plant={**plant, "A": [[-1, 0], [plant["A"][1][0], 0.2]]},
        controllers={"c": {"type": "transfer", "K": 1}},
    )
    assert rd.analyze(unstable, jobs=1)["c"].stable is False
    assert_encloses(result.rs, 1.5)
    assert result.robustly_stable is False


def test_a_sampled_plant_that_jumps_with_its_delay_gets_no_bound():
    result = analyze("exp(-t*s)(2s+1)/(s+1)", 1, {"t": (0, 0, 0.01)}, 0.05)
    assert not result.robustly_stable and result.tolerated_percent == 0


def test_the_tuner_sees_a_dead_time_as_the_analysis_does():
    from robustdesign.analysis.parameters.real_delays import with_real_delays
    from robustdesign.study.study import setup_of

    loop = "exp(-theta*s)/(10s+1)", "2(1+1/(8s))", {"theta": (2, 3, 4.5)}
    aims = {"p": {"weight": "(s/2+0.06)/s"}}
    setup, omega = setup_of(study(*loop, performance=aims)), np.geomspace(0.01, 1, 7)
    generalized = with_real_delays(setup.problem.rp["p"].generalized_plant())
    m = generalized.on_grid(omega).matrix(setup.structures["c"].response({}, omega))
    s = 1j * omega
    for e, theta in ((-1, 2), (1, 4.5)):
        truth = (0.5 + 0.06 / s) / (1 + first_order(1, 10, theta, s) * 2 * (1 + 1 / (8 * s)))
        assert m[1, 1] + m[1, 0] * e * m[0, 1] / (1 - m[0, 0] * e) == approx(truth)


@pytest.mark.parametrize("weight", ["(s/2+0.05)/s", "(s/9+0.5)/s"])
def test_sampled_performance_is_proved_down_to_frequency_zero(weight):
    """Held for 1, k exp(-theta s)/(tau s + 1) with theta below 1 is (b0 z + b1)/(z (z - a))."""
    ranges = {"k": (1, 20), "theta": (0.5, 60)}
    loop = "k exp(-theta*s)/(4s+1)", "1+0.25/s", ranges, 1
    rp = figure("rp.p", *loop, performance={"p": {"weight": weight}})
    s = 1j * np.geomspace(1e-5, np.pi, 3000)
    z, a = np.exp(s), math.exp(-0.25)
    gain = np.abs(0.5 + 0.05 / s if "0.05" in weight else 1 / 9 + 0.5 / s)

    def worst(share):
        k, theta = np.meshgrid(
            *(n + h * share * np.linspace(-1, 1, 9) for n, h in ((1, 0.2), (0.5, 0.3)))
        )
        late = np.exp(-0.25 * (1 - theta[..., None]))
        plant = k[..., None] * ((1 - late) * z + late - a) / (z * (z - a))
        return (gain / np.abs(1 + plant * (1 + 0.125 * (z + 1) / (z - 1)))).max()

    assert_encloses(rp, worst(1 / rp.lower))
    assert_encloses(rp.worst_gain, worst(1))


def test_a_bound_within_the_band_gives_no_verdict():
    """RP is small below 0.01, but the gain margin of 2 is used up at sqrt(3)."""
    tables = {"performance": {"p": {"weight": 0.1}}, "frequency": {"min": 1e-3, "max": 0.01}}
    result = analyze("k/(s+1)^3", 4, {"k": (0.9, 1, 3)}, **tables)
    assert result.rs.upper <= result.rp["p"].upper < 1 and result.robustly_stable is False
    assert result.rs.worst_case.omega == approx(math.sqrt(3))


def test_a_sampled_loop_that_fails_only_at_a_whole_number_of_samples():
    """At theta = 2 dt, L(-1) = -11 kp k (1 - a)/(1 + a). At 0.2% to either side it is stable."""
    K, ranges = "36.77(1 + 1/(12.75s) + s/(0.1s + 7.2))", {"k": (0.315, 24), "theta": (0.33, 35)}
    result = analyze("k exp(-theta*s)/(8.956s + 1)", K, ranges, sample_time=0.1143)
    a = math.exp(-0.1143 / 8.956)
    limit = (1 + a) / (1 - a) / (11 * 36.77)
    assert result.robustly_stable is False
    assert result.rs.worst_case.parameters == approx({"k": limit, "theta": 0.2286}, rel=1e-4)
    assert_encloses(result.rs, 0.24 * 0.315 / (limit - 0.315))


def test_a_dead_time_far_outside_its_range_is_clearly_past_the_limit():
    """exp(-theta s)/(500s) has its limit at theta = 250 pi."""
    case = analyze("exp(-theta*s)/s", 0.002, {"theta": (1, 20)}).rs.worst_case
    assert 1 + 1e-5 < case.parameters["theta"] / (250 * math.pi) < 1 + 2e-4


def test_an_ideal_pid_on_a_chain_of_uncertain_lags_with_an_uncertain_delay():
    """The derivative of the input reaches the first lag, and must be scaled away there too."""
    G, K = "12.43(1 - 0.6926s) exp(-theta*s)/(tau*s + 1)^2", "0.1334 + 0.00975/s + 0.0885s"
    result = analyze(G, K, {"theta": (1.36, 39), "tau": (8.375, 8.5)})
    assert result.robustly_stable and result.rs.certified
    assert result.rs.upper <= 1.01 * result.rs.lower

    s = 1j * np.geomspace(1e-3, 10, 200_000)

    def gain_margin(theta, tau):
        L = 12.43 * (1 - 0.6926 * s) * np.exp(-theta * s) / (tau * s + 1) ** 2
        L *= 0.1334 + 0.00975 / s + 0.0885 * s
        return 1 / abs(L[np.argmax(np.unwrap(np.angle(L)) < -np.pi)])

    assert gain_margin(**result.rs.worst_case.parameters) == approx(1, rel=1e-3)
    share = 1 / result.rs.upper
    for change in (-share, 0, share):
        assert gain_margin(1.36 * (1 + 0.39 * share), 8.375 * (1 + 0.085 * change)) > 0.9999


def test_an_ideal_pid_near_its_limit_at_infinite_frequency():
    """|L| tends to 0.99 and the weight to 2, so RS is 2 * 0.99/(1 - 0.99)."""
    weight = {"input": {"weight": "(0.2s + 0.02)/(0.1s + 1)"}}
    result = analyze("exp(-0.4s)/(3s - 1)", "3.3(1 + 1/(2s) + 0.9s)", {}, uncertainty=weight)
    assert_encloses(result.rs, 198, rel=1e-3, gap=1e-3)
