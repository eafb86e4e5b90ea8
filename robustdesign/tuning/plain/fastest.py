"""The goal "as fast as is robust": the least load error for which RP stays below 1."""

from collections.abc import Mapping, Sequence

from robustdesign.common.names import match_name
from robustdesign.loop.problem import Problem

# Just below 1, so that the specification still holds once the settings are rounded to three digits.
RP_LIMIT = 0.99


def fastest_goal(
    problem: Problem, typed: Sequence[str], lowered: Sequence[str], limits: Mapping[str, float]
) -> tuple[list[str], dict[str, float]]:
    """Return what to lower and the limits, once each "fastest" performance is spelled out.

    `lowered` holds the paths of the quantities `typed`, or the default goal if none were. The bare
    name of such a performance asks for speed; ``rp.NAME`` still means its RP. Beside a speed, the
    other performances named become limits too, since their RP cannot be compared with a time.
    """
    explicit = {
        path for word, path in zip(typed, lowered, strict=False) if match_name(word, [path])
    }
    speeds = {
        problem.rp[name].path: requirement.path
        for name, requirement in problem.load_errors.items()
        if problem.rp[name].path in set(lowered) - explicit
    }
    if not speeds:
        return list(lowered), dict(limits)
    held = [each.path for each in problem.rp.values() if each.path in lowered]
    goal = [speeds.get(path, path) for path in lowered if path in speeds or path not in held]
    return goal, dict.fromkeys(held, RP_LIMIT) | dict(limits)
