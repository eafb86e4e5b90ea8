"""A user's generalised plant, against the standard loop that means the same, or a closed form."""

import control
import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat

import robustdesign as rd
from robustdesign.loop.stability.check import check_stability
from robustdesign.study.fingerprint import fingerprint
from robustdesign.study.study import setup_of
from robustdesign.systems.state_space import LinearSystem

s = control.tf("s")
WI, WP = "(s+0.2)/(0.5s+1)", "(s/2+0.1)/s"
PI = {"k": {"type": "transfer", "K": "1 + 0.5/s"}}
ONE_LOOP = {"blocks": [[1, 0]], "controls": 1, "measurements": 1}


def only(study, **options):
    (result,) = rd.analyze(study, jobs=1, **options).controllers.values()
    return result


def by_hand(g):
    """[w_delta; r; u] -> [z_delta; Wp e; e], with input uncertainty."""
    error = [f"-({g})({WI})", "1", f"-({g})"]
    return [[0, 0, 1], [f"({WP})({each})" for each in error], error]


def interconnected():
    """The same for G = 1/(2s + 1), with the controller's signals first."""
    parts = [
        control.ss(1 / (2 * s + 1), inputs="applied", outputs="y"),
        control.ss((s + 0.2) / (0.5 * s + 1), inputs="w", outputs="fault"),
        control.ss((s / 2 + 0.1) / s, inputs="e", outputs="cost"),
        control.summing_junction(["valve", "fault"], "applied"),
        control.summing_junction(["r", "-y"], "e"),
        control.summing_junction(["valve"], "z"),
    ]
    return control.interconnect(parts, inputs=["valve", "w", "r"], outputs=["e", "z", "cost"])


def standard(g, controllers=PI, **uncertainty):
    return rd.Study(
        g, controllers, uncertainty={"input": WI, **uncertainty}, performance={"p": {"weight": WP}}
    )


def assert_same(result, expected):
    assert result.stable and result.rp["performance"].certified == expected.rp["p"].certified
    assert result.rs.upper == approx(expected.rs.upper, rel=2e-3)
    assert result.np["performance"].upper == approx(expected.np["p"].upper, rel=2e-3)
    assert result.rp["performance"].upper == approx(expected.rp["p"].upper, rel=1e-2)
    assert result.margins.inputs.alpha == approx(expected.margins.inputs.alpha, rel=2e-3)


@pytest.fixture(scope="module")
def expected():
    return only(standard("1/(2s+1)"))


@pytest.mark.parametrize("g", ["exp(-0.3s)/(2s+1)", "3/(s-0.5)", "1/s"])
def test_formulas_give_the_standard_loops_figures(g):
    result = only(rd.Study({"G": by_hand(g)}, PI, interconnection=ONE_LOOP))
    assert_same(result, only(standard(g)))
    assert any("pole of a weight" in note for note in result.notes)


def test_interconnect_keeps_its_names_and_the_sign_of_an_lft(expected):
    table = {"blocks": {"actuator": rd.Complex(1)}, "controls": "valve", "measurements": ["e"]}
    result = only(rd.Study(interconnected(), PI, interconnection=table))
    assert_same(result, expected)
    assert set(result.rp["performance"].contributions) == {"actuator", "performance"}
    for part in ("feedback", "all"):
        k = result.to_control(part)
        assert (k.input_labels, k.output_labels, k(1j)) == (["e"], ["valve"], approx(1 - 0.5j))


def test_a_file_in_any_coordinates(tmp_path, expected):
    p = interconnected()[[1, 2, 0], [1, 2, 0]]
    t = np.random.default_rng(0).normal(size=(3, 3))
    a, b, c = np.linalg.solve(t, p.A @ t), np.linalg.solve(t, p.B), p.C @ t
    savemat(tmp_path / "p.mat", {"A": a, "B": b, "C": c, "D": p.D})
    result = only(rd.Study({"file": tmp_path / "p.mat"}, PI, interconnection=ONE_LOOP))
    assert_same(result, expected)


def test_a_delay_after_a_weight_leaves_its_integrator_outside_the_loop(expected):
    plant = {"G": interconnected(), "delays": {"cost": 2}}
    table = {"blocks": "Complex(1)", "controls": "valve", "measurements": "e"}
    result = only(rd.Study(plant, PI, interconnection=table))
    assert result.rp["performance"].upper == approx(expected.rp["p"].upper, rel=2e-3)


def test_an_integrator_that_the_loop_does_not_cancel_gives_an_infinite_figure():
    gain = {"k": {"type": "transfer", "K": 1}}
    result = only(rd.Study({"G": by_hand("1/(s+1)")}, gain, interconnection=ONE_LOOP))
    figure = result.np["performance"]
    assert result.robustly_stable and figure.upper == np.inf and "integr" in figure.notes[0]


def test_only_the_loops_own_modes_decide_whether_a_perturbed_plant_is_stable():
    """With G = 1/(s + 1) and K = 1, a gain of 1 + 0.2 delta is unstable from delta = -10."""
    gain = {"k": {"type": "transfer", "K": 1}}
    setup = setup_of(rd.Study({"G": by_hand("1/(s+1)")}, gain, interconnection=ONE_LOOP))
    controller = setup.structures["k"].build({})
    for delta, stable in ((0.5, True), (-10.5, False)):
        loop = setup.problem.perturbed_open_loop({}, {"delta1": LinearSystem.static([[delta]])})
        assert check_stability(loop, controller).stable is stable


def test_a_real_block_and_a_parameter_agree():
    """x' = -(2 + d) x + u under u = -x is unstable from d = -3."""
    gain = {"k": {"type": "transfer", "K": -1}}
    table = {"controls": 1, "measurements": 1}
    p = control.ss([[-2]], [[-1, 1, 1]], [[1], [1], [1]], np.zeros((3, 3)))
    named = {"G": [["1/(s+a)"] * 2] * 2}
    parameters = {"parameters": {"a": {"nominal": 2, "percent": 50}}}
    for study in (
        rd.Study(p, gain, interconnection=table | {"blocks": [[-1, 0]]}),
        rd.Study(named, gain, interconnection=table, uncertainty=parameters),
    ):
        result = only(study)
        assert result.rs.upper == approx(1 / 3, rel=1e-2)
        assert result.rp["performance"].worst_gain.lower == approx(1 / 2, rel=1e-2)


def test_a_pid_is_tuned_as_in_the_standard_loop():
    pid = {"k": {"type": "pid", "terms": "PI"}}
    g = "1/((2s+1)(0.5s+1))"
    ours = rd.tune(rd.Study({"G": by_hand(g)}, pid, interconnection=ONE_LOOP), jobs=1, trials=8)
    theirs = rd.tune(standard(g, pid), jobs=1, trials=8)
    assert ours["k"].rp["performance"].upper == approx(theirs["k"].rp["p"].upper, rel=5e-3)


def test_a_set_point_path_is_named_as_unused():
    two = {"k": {"type": "transfer", "K": "1 + 0.5/s", "Kr": "0.5/s"}}
    result = only(rd.Study({"G": by_hand("1/(2s+1)")}, two, interconnection=ONE_LOOP))
    assert any("no set point" in note for note in result.notes)


def test_a_set_of_generalised_plants():
    others = {"slow": {"G": by_hand("1/(5s+1)^3")}}
    study = rd.Study({"G": by_hand("1/(2s+1)")}, PI, interconnection=ONE_LOOP, plants=others)
    assert only(study).plants["slow"].stable is False


@pytest.mark.parametrize(
    "tables",
    [
        {"plant": "1/(s+a)", "uncertainty": {"parameters": {"a": {"min": 1, "max": 3}}}},
        {
            "plant": control.ss([[-2]], [[-1, 1]], [[1], [1]], np.zeros((2, 2))),
            "interconnection": {"blocks": [[-1, 0]]},
        },
    ],
)
def test_a_system_without_a_controller(tables):
    """1/(s + a), for a from 1 to 3, has its largest gain at a = 1 and is unstable at a = 0."""
    result = rd.analyze(rd.Study(**tables), jobs=1)["system"]
    assert result.robustly_stable and result.tolerated_percent == approx(200, rel=1e-2)
    worst = result.rp["performance"].worst_gain
    assert [worst.lower, worst.upper] == approx([1, 1], rel=2e-2)
    assert result.margins is None and result.realization is None


def test_an_unstable_system_without_a_controller():
    assert only(rd.Study({"G": [["1/s", 1], [1, 1]]}, interconnection={})).stable is False


@pytest.mark.parametrize(
    ("plant", "table", "more", "message"),
    [
        ([["1/(s-2)", 1], [1, "1/(s+1)"]], {"blocks": []}, {}, "mode at s = 2 that the controls"),
        ([["1/s", 0], [0, "1/(s+1)"]], {"blocks": [[-1, 0]]}, {}, "uncertainty acts on it"),
        (np.eye(3), {"blocks": [[3, 3]]}, {}, r"interconnection\.blocks: the plant has 3 inputs"),
        (np.eye(3), {"blocks": [[2, 1]]}, {}, "leaves 0 inputs and 1 outputs"),
        (np.eye(3), {"blocks": [[1, 0], [-2, 2]]}, {}, r"blocks\[2\]: .*not a block"),
        (np.eye(3), {"controls": "valve"}, {}, r"interconnection\.controls: .*valve"),
        (np.eye(3), {"controls": 0}, {}, "needs both controls and measurements"),
        (np.eye(3), {"controls": 0, "measurements": 0}, {}, "controls: .*controller"),
        (np.eye(3), {}, {"uncertainty": {"input": 0.1}}, r"uncertainty\.input: .*interconnection"),
        (np.eye(3), {}, {"performance": {"p": {"weight": 1}}}, "performance: .*interconnection"),
    ],
)
def test_bad_input_names_its_cause(plant, table, more, message):
    with pytest.raises(rd.InputError, match=message):
        rd.Study({"G": plant}, PI, interconnection=ONE_LOOP | table, **more)


def test_a_double_integrator_of_a_weight_is_told_from_the_plants_in_dense_coordinates():
    plant = control.ss(1 / (s * (0.1 * s + 1)), inputs="u", outputs="y")
    weight = control.ss((s + 0.2) ** 2 / s**2, inputs="e", outputs="z")
    junction = control.summing_junction(["r", "-y"], "e")
    p = control.interconnect([plant, weight, junction], inputs=["r", "u"], outputs=["z", "e"])
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0]
    dense = control.ss(turn.T @ p.A @ turn, turn.T @ p.B, p.C @ turn, p.D)
    study = rd.Study(dense, PI, interconnection={"controls": 1, "measurements": 1})
    assert setup_of(study).problem.open_loop.n_states == 2


def test_a_journal_knows_the_interconnection():
    def digest(blocks):
        table = ONE_LOOP | {"blocks": blocks}
        study = rd.Study({"G": by_hand("1/(s+1)")}, {"k": {"type": "pid"}}, interconnection=table)
        setup = setup_of(study)
        return fingerprint(setup, setup.tasks()[0])

    assert digest([[1, 0]]) == digest([rd.Complex(1)]) != digest([[-1, 0]])
