"""Goals, the global search (Optuna), the local optimiser (scipy) and parallel runs (joblib)."""

from robustdesign.tuning.results import Improvement, Limit, Pareto, ParetoPoint, Tuning
from robustdesign.tuning.run import tune_tasks
from robustdesign.tuning.tables import GoalTable, TuningTable, join_paths
from robustdesign.tuning.task import Task

__all__ = [
    "GoalTable",
    "Improvement",
    "Limit",
    "Pareto",
    "ParetoPoint",
    "Task",
    "Tuning",
    "TuningTable",
    "join_paths",
    "tune_tasks",
]
