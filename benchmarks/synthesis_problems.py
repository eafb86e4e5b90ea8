"""Published problems of mu and H-infinity synthesis, as generalised plants for ``u = K y``."""

from typing import Any, NamedTuple

import control
import numpy as np

s = control.tf("s")


class Problem(NamedTuple):
    """The first four arguments of `robustdesign.synthesize`."""

    sys: control.StateSpace
    blocks: list[list[int]]
    measurements: int
    controls: int


def _filter(system: Any, source: str, target: str) -> control.StateSpace:
    return control.ss(system, inputs=source, outputs=target, name=f"filter_{target}")


def _sum(target: str, **gains: float) -> control.StateSpace:
    return control.ss([], [], [], [list(gains.values())], inputs=list(gains), outputs=target)


def _joined(parts: list[control.StateSpace], inputs: str, outputs: str) -> control.StateSpace:
    whole = control.interconnect(parts, inplist=inputs.split(), outlist=outputs.split())
    return control.ss(whole.A, whole.B, whole.C, whole.D)


def _input_uncertainty(plant: control.StateSpace, wi: Any, wp: Any) -> Problem:
    """Return diagonal input uncertainty, and a weight on the sensitivity."""
    n, parts = plant.ninputs, []
    names = {
        key: [f"{key}{k}" for k in range(n)] for key in ("v", "w", "u", "q", "z", "e", "a", "y")
    }
    for v, w, u, q, z, e, a, y in zip(*names.values(), strict=True):
        parts += [_filter(wi, u, q), _sum(a, **{u: 1, v: 1}), _sum(e, **{w: -1, y: -1})]
        parts.append(_filter(wp, e, z))
    parts.append(control.ss(plant, inputs=names["a"], outputs=names["y"]))
    inputs, outputs = (" ".join(x for key in side for x in names[key]) for side in ("vwu", "qze"))
    return Problem(_joined(parts, inputs, outputs), [[1, 1]] * n, n, n)


def distillation() -> Problem:
    """Skogestad and Postlethwaite (2005), section 8.12.4."""
    gain = np.array([[87.8, -86.4], [108.2, -109.6]])
    plant = control.ss(-np.eye(2) / 75, gain / 75, np.eye(2), 0)
    return _input_uncertainty(plant, (s + 0.2) / (0.5 * s + 1), (s / 2 + 0.05) / (s + 1e-6))


def unstable_plant() -> Problem:
    """The plant 1/(s - 1), with uncertainty at its input."""
    wi, wp = 0.25 * (s / 2 + 1) / (s / 32 + 1), (s / 4 + 0.6) / (s + 0.006)
    return _input_uncertainty(control.ss(1 / (s - 1)), wi, wp)


def quarter_car() -> Problem:
    """MathWorks' active suspension, with the balanced weights."""
    spring = np.array([-16000, -1000, 16000, 1000])
    a = [[0, 1, 0, 0], spring / 300, [0, 0, 0, 1], (-spring - [0, 0, 190000, 0]) / 60]
    b = [[0, 0], [0, 1000 / 300], [0, 0], [190000 / 60, -1000 / 60]]
    c, d = [[1, 0, -1, 0], a[1]], [[0, 0], b[1]]
    parts = [
        control.ss(a, b, c, d, inputs=["road", "force"], outputs=["travel", "acceleration"]),
        _filter((3 * s + 18.52) / (s + 46.29), "u", "q"),
        _sum("command", u=1, v=1),
        _filter(60 / (s + 60), "command", "force"),
        _sum("road", w1=0.07),
        _sum("y1", travel=1, w2=0.01),
        _sum("y2", acceleration=1, w3=0.5),
        _filter(0.8 * (s + 50) / (s + 500), "u", "z1"),
        _filter(1.25 * (s / 150 + 1) / (s / 0.45 + 1), "acceleration", "z2"),
        _filter(12.5 * (s / 80 + 1) / (s / 8 + 1), "travel", "z3"),
    ]
    return Problem(_joined(parts, "v w1 w2 w3 u", "q z1 z2 z3 y1 y2"), [[1, 1]], 2, 1)


def two_masses() -> Problem:
    """Barros, Fekri and Athans (2005): the stiffness 2 ± 0.8 is a real parameter."""
    link = np.array([-2, -0.05, 2, 0.05])
    a = [[0, 1, 0, 0], link, [0, 0, 0, 1], (-link - [0, 0, 1, 0.05]) / 2]
    b = [[0, 0, 0], [-0.8, 1, 0], [0, 0, 0], [0.4, 0, 0.5]]
    c = [[1, 0, -1, 0], [0, 0, 1, 0]]
    parts = [
        control.ss(a, b, c, 0, inputs=["v1", "f1", "f2"], outputs=["q1", "x2"]),
        _filter(2.6 * s / (s + 40), "u", "q2"),
        _sum("f1", u=1, v2=1),
        _filter(0.25 / (s + 0.25), "w1", "f2"),
        _sum("y", x2=1, w2=0.001),
        _filter(8 / (s + 0.1), "x2", "z1"),
        _filter(10 * (s + 10) / (s + 1000), "u", "z2"),
    ]
    return Problem(_joined(parts, "v1 v2 w1 w2 u", "q1 q2 z1 z2 y"), [[-1, 0], [1, 1]], 1, 1)


def ac4() -> Problem:
    """The autopilot of an air-to-air missile, from COMPleib (Leibfritz, 2004)."""
    a = [[-0.876, 1, -0.1209, 0], [8.9117, 0, -130.75, 0], [0, 0, -150, 0], [-1, 0, 0, -0.05]]
    b = [[0, 0, 0], [0, 0, 0], [0, 0, 150], [0, 1, 0]]
    c = [[-0.25, 0, 0, 3.487], [0, 0, -3, 0], [-1, 0, 0, 0], [0, -1, 0, 0]]
    d = [[0, 0.25, 0], [0, 0, 3], [0, 1, 0], [0.01, 0, 0]]
    return Problem(control.ss(a, b, c, d), [], 2, 1)


def ac8() -> Problem:
    """A transport aircraft in gusts, from COMPleib."""
    a = np.diag([0, 0, 0, 0, -20, -50, -0.4447, -0.4447, -0.4447])
    a[0] = [-0.01365, 0.178, 0.00017, -0.561, -0.03726, 0, 0.01365, -0.01311, 0]
    a[1] = [-0.01516, -0.752, 1.001, 0.00127, -0.06311, 0, 0.01516, 0.05536, 0]
    a[2] = [0.00107, 0.07896, -0.8725, 0, -3.399, 0, -0.00107, -0.00581, 0]
    a[3, 2], a[4, 5], a[7, 8], a[8, 7] = 1, 10.72, 0.0044, -0.0044
    b, d, unit = np.zeros((9, 11)), np.zeros((7, 11)), np.eye(9)
    b[[6, 7, 8, 0, 5, 5], [0, 1, 1, 3, 4, 10]] = 0.9431, 1.155, -48.82, 1, 50, 50
    d[range(7), [10, 10, 7, 5, 6, 9, 8]] = 0.5, 0.5, 1, 1, 1, 1, 1
    lift = np.array([0.00646, 0.3203, -0.03358, 0, -0.1032, 0, -0.00646, -0.02358, 0])
    speed = unit[0] - unit[6]
    c = [lift / 2, speed / 2, lift, speed, a[0], 13.58 * (unit[3] - unit[1]), unit[2]]
    return Problem(control.ss(a, b, c, d), [], 5, 1)


def he1() -> Problem:
    """A VTOL helicopter, from COMPleib. It is singular: the best gain is infinite."""
    a = [
        [-0.0366, 0.0271, 0.0188, -0.4555],
        [0.0482, -1.01, 0.0024, -4.0208],
        [0.1002, 0.3681, -0.707, 1.42],
        [0, 0, 1, 0],
    ]
    b = [
        [0.04678, 0, 0.4422, 0.1761],
        [0.04572, 0.00988, 3.5446, -7.5922],
        [0.04369, 0.00111, -5.52, 4.49],
        [-0.02179, 0, 0, 0],
    ]
    root = 0.5**0.5
    c = [[2 * root, 0, 0, 0], [0, root, 0, 0], [0, 1, 0, 0]]
    d = [[0, 0, root, 0], [0, 0, 0, root], [0, 0, 0, 0]]
    return Problem(control.ss(a, b, c, d), [], 1, 2)
