"""Plants and helpers that the tests of the controller structures share."""

import numpy as np
from loop.loops import make_problem

from robustdesign.controllers import FAMILIES
from robustdesign.loop.stability.check import check_stability

# Ivezić and Petrović (2010), eq. 18.
_DELTA = "(100s^3+10.8s^2+0.08s)"
BOILER = [
    [f"0.048s/{_DELTA}", f"(1.119s^2-0.8247s)/(1000{_DELTA})"],
    [f"-0.386s/{_DELTA}", f"(1.92s^2-1.71s+0.2007)/(1000{_DELTA})"],
]
BOILER_GD = [["-0.0002437/(s+0.008)"], ["0.0409(s-0.006)/(s(s+0.1))"]]

# The linear model of the PID'12 benchmark; unconfirmed.
PID12 = [
    ["0.308/(28.96s+1)", "-0.159/(183.7s+1)"],
    ["-0.0055872(1-166.9s)/(s(26.38s+1))", "0.010645/s"],
]
PID12_GD = [["-0.72384/(195.5s+1)"], ["-0.0013778(1-76.32s)/(s(7.882s+1))"]]

# Three columns after Ogunnaike and Ray, Prett and Morari (Shell), and Tyreus.
OGUNNAIKE_RAY = [
    ["0.66exp(-2.6s)/(6.7s+1)", "-0.61exp(-3.5s)/(8.64s+1)", "-0.0049exp(-s)/(9.06s+1)"],
    ["1.11exp(-6.5s)/(3.25s+1)", "-2.36exp(-3s)/(5s+1)", "-0.01exp(-1.2s)/(7.09s+1)"],
    [
        "-34.68exp(-9.2s)/(8.15s+1)",
        "46.2exp(-9.4s)/(10.9s+1)",
        "0.87(11.61s+1)exp(-s)/((3.89s+1)(18.8s+1))",
    ],
]
SHELL = [
    ["4.05exp(-27s)/(50s+1)", "1.77exp(-28s)/(60s+1)", "5.88exp(-27s)/(50s+1)"],
    ["5.39exp(-18s)/(50s+1)", "5.72exp(-14s)/(60s+1)", "6.9exp(-15s)/(40s+1)"],
    ["4.38exp(-20s)/(33s+1)", "4.42exp(-22s)/(44s+1)", "7.2/(19s+1)"],
]
TYREUS = [
    ["1.986exp(-0.71s)/(66.7s+1)", "-5.24exp(-60s)/(400s+1)", "-5.984exp(-2.24s)/(14.29s+1)"],
    [
        "-0.0204exp(-0.59s)/(7.14s+1)^2",
        "0.33exp(-0.68s)/(2.38s+1)^2",
        "-2.38exp(-0.42s)/(1.43s+1)^2",
    ],
    ["-0.374exp(-7.75s)/(22.22s+1)", "11.3exp(-3.79s)/(21.74s+1)^2", "9.811exp(-1.59s)/(11.36s+1)"],
]

OMEGA = np.geomspace(1e-4, 1e2, 61)
S = 1j * OMEGA


def make(kind, G, Gd=None, plant=None, **keys):
    plant = make_problem(G, **({"Gd": Gd} if Gd else {}), **(plant or {})).plant
    structure = FAMILIES[kind]
    return structure(structure.table_type.read({"type": kind, **keys}), plant)


def is_stable(structure, values=None):
    controller = structure.build(values or structure.values())
    return check_stability(structure.plant.loop, controller).stable


def loop_gain(structure, values=None):
    """G K of the realisation, with frequency first."""
    feedback = structure.build(values or structure.values()).response(OMEGA).feedback
    return np.einsum("ikn,kjn->nij", structure.plant.G.at(S), feedback)


def complementary(structure, values=None):
    loop = loop_gain(structure, values)
    return np.linalg.solve(np.eye(loop.shape[1]) + loop, loop)


def mismatch(structure, values=None, omega=OMEGA):
    """How far the quick response is from that of the realisation, column by column."""
    values = values or structure.values()
    quick, built = structure.response(values, omega), structure.build(values).response(omega)
    worst = 0.0
    for one, other in zip(quick, built, strict=True):
        if one is not None or other is not None:
            one, other = (quick.feedback if g is None else g for g in (one, other))
            size = np.abs(one).max(axis=0) + 1e-9 * np.abs(one).max(axis=(0, 1)) + 1e-300
            worst = max(worst, (np.abs(one - other) / size).max())
    return worst
