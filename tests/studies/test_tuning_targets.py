"""The best known figures of the column studies, from no starting values, within 0.2%."""

import pytest
from tuning.cases import bundled, task_of, tuned

import robustdesign as rd

TARGETS = [
    ("wood_berry", "pi", 0.8833),
    ("distillation", "imc", 3.290),
    ("distillation", "pi_relaxed", 1.505),
    ("distillation", "pid", 1.298),
    # Boyd, Hast and Åström (2016), who give 13.36 for the diagonal controller.
    ("wood_berry_integral", "full", 2.25),
    ("wood_berry_integral", "diagonal", 12.79),
]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(TARGETS, 1)), ids=str)
def test_target(seed, case):
    study, controller, best = case
    outcome = tuned(task_of(bundled(study), controller), seed=seed)
    assert outcome.feasible and outcome.value <= 1.002 * best
    # The best published design of any order has 0.974, which no PID can beat.
    assert study != "distillation" or outcome.value > 0.974


def test_analyze_says_which_controllers_are_not_tuned():
    pi = {"type": "pid", "terms": "PI"}
    waiting = pi | {"minimize": "tracking"}
    study = rd.Study(
        plant={"G": "1/(4s + 1)"},
        performance={"tracking": {"weight": "(s/2 + 0.02)/s"}},
        controllers={
            "waiting": waiting,
            "stated": waiting | {"parameters": {"kp": {"value": 1}, "ti": {"value": 4}}},
            "passed": waiting,
            "no_goal": pi,
        },
    )
    results = rd.analyze(study, parameters={"passed": {"kp": 1, "ti": 4}})
    marked = [n for n, c in results.controllers.items() if "Not tuned" in " ".join(c.notes)]
    assert marked == ["waiting", "no_goal"]
