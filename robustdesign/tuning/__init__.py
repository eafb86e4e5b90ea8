"""Finding the parameters of a controller that best meet a goal and its limits.

A `Task` names the requirements that count. `search` samples the parameters (with Optuna) and has
the best points polished by the optimiser in `local`; `execution` runs those trials and keeps them.
Start at `run`.
"""

from robustdesign.tuning.results import Improvement, Limit, Pareto, ParetoPoint, Tuning
from robustdesign.tuning.run import tune_tasks
from robustdesign.tuning.task import Task

__all__ = [
    "Improvement",
    "Limit",
    "Pareto",
    "ParetoPoint",
    "Task",
    "Tuning",
    "tune_tasks",
]
