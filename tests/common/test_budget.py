import math
import time

from robustdesign.common.budget import Budget, deadline, out_of_time, time_limit, until


def test_a_deadline_stops_a_budget_that_has_work_left():
    budget = Budget(10)
    with until(time.time() - 1):
        assert budget.spent
        assert budget.cause == "the time limit was reached"
    assert not budget.spent


def test_an_inner_limit_cannot_extend_an_outer_one():
    with time_limit(100):
        outer = deadline()
        with time_limit(1000):
            assert deadline() == outer
        with time_limit(None):
            assert deadline() == outer
        with time_limit(1):
            assert deadline() < outer
    assert deadline() == math.inf
    assert not out_of_time()
