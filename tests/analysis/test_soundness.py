"""A few of the random loops of benchmarks/soundness, and proof that its checks can fail."""

import numpy as np
import pytest
from soundness.checks import FAMILIES, Judge, Outcome, run_case
from soundness.loops import LOOPS, Dice
from soundness.oracles import complex_mu, loop_poles
from soundness.systems import Element, constant
from soundness.traps import TRAPS

import robustdesign as rd

# The others take too long to test here.
SLOW = ("sampled-parameters", "sampled-deadtime", "polynomials")
QUICK = [family for family in FAMILIES if family not in SLOW]


@pytest.mark.parametrize("family", QUICK)
def test_no_claim_is_false(family):
    outcome = run_case(family, seed=1)
    assert outcome.faults == [] and outcome.seconds > 0
    assert family in TRAPS or any(outcome.proved)


def test_a_model_that_is_sure_by_luck_does_not_settle_a_resonance():
    """One point is 43% off. The surest of five local models gives the mode too much damping."""
    outcome = run_case("resonant-data", seed=701)
    assert outcome.faults == [] and outcome.decided is False


def test_the_oracles_give_closed_forms():
    # k exp(-s)/s is stable up to k = pi/2; sampled every 1 with half that delay, up to k = 2.
    for plant, dt, limit in (
        (Element([([1], [1, 0])], 1.0).continuous(), 0.0, np.pi / 2),
        (Element([([1], [1, 0])], 0.5).held(1.0), 1.0, 2.0),
    ):
        below, above = (loop_poles(plant, constant(k * limit), dt) for k in (0.9999, 1.0001))
        assert below.real.max() < 0 < above.real.max()
    assert complex_mu(np.outer([1, 2j], [3, 1 + 1j])[None], [1, 1]) == pytest.approx(3 + 8**0.5)


@pytest.mark.parametrize("family", ["single", "parameters"])
def test_false_claims_are_caught(family):
    loop = LOOPS[family](Dice(2))
    result = rd.analyze(rd.Study(**loop.tables), jobs=1)["c"]

    def faults(**claims):
        outcome = Outcome()
        Judge(loop, result.model_copy(update=claims), outcome, Dice(0)).judge()
        return " ".join(outcome.faults)

    def scaled(figure, factor):
        bounds = {"upper": factor * figure.upper, "lower": factor * figure.lower}
        return figure.model_copy(update=bounds)

    assert "wrong stability" in faults(stable=False)
    assert "too low: S" in faults(peaks={"S": scaled(result.peaks["S"], 0.999)})
    assert "too low: RP" in faults(rp={"p": scaled(result.rp["p"], 0.95)})
    unfounded = result.rs.model_copy(update={"worst_case": None})
    assert "no evidence" in faults(robustly_stable=False, rs=unfounded)
    assert faults(tolerated_percent=1.1 * result.tolerated_percent, rs=scaled(result.rs, 0.9))
