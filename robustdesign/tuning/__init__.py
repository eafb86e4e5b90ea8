"""Finding the parameters of a controller that best meet a goal and its limits.

A `Task` names the requirements that count. `search` samples the parameters (with Optuna) and has
the best points polished by the optimiser in `local`; `execution` runs those trials and keeps them.
A ``state_space`` controller is searched by `free_form` instead. Start at `run`.
"""

from robustdesign.tuning.results import Improvement, Limit, OrderResult, Pareto, ParetoPoint, Tuning
from robustdesign.tuning.run import tune_tasks
from robustdesign.tuning.task import Task

__all__ = [
    "Improvement",
    "Limit",
    "OrderResult",
    "Pareto",
    "ParetoPoint",
    "Task",
    "Tuning",
    "tune_tasks",
]
