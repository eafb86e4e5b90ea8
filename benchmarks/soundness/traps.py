"""Families that are built to draw a false claim, each with its truth known by construction."""

from collections.abc import Callable
from typing import Any

import control
import numpy as np
from scipy.linalg import eigvals

import robustdesign as rd
from soundness.oracles import grid_around, highest
from soundness.outcome import Outcome

s = control.tf("s")


def analyze(outcome: Outcome, plant: Any, K: Any = None, **tables: Any) -> Any:
    """Return the result of a transfer-function controller, or of a system alone."""
    controllers = (
        {} if K is None else {"c": K if isinstance(K, dict) else {"type": "transfer", "K": K}}
    )
    results = outcome.timed(lambda: rd.analyze(rd.Study(plant, controllers, **tables), jobs=1))
    return results and next(iter(results.controllers.values()))


def peak_gain(system: Any, poles: np.ndarray) -> float:
    """Return the highest gain of a single loop that a dense grid finds."""
    sizes = np.abs(poles[poles != 0])
    omega = grid_around(poles, sizes.min() / 1e3, sizes.max() * 1e3)
    return highest(lambda omega: np.abs(system(1j * omega)), omega)


def hidden_poles(rng: np.random.Generator, outcome: Outcome) -> None:
    """An unstable pole cancels at the nominal values: for all others too, or for none."""
    p, c, d = np.round(rng.uniform(0.2, 1.5, 3), 2)
    lag, persists = f"(s-{p})", rng.random() < 0.4
    # Each form has a factor that is 1 at the nominal values: on one element, or on a whole row.
    forms = ("(1+(a-1)^2)", 1, 0.95), ("(1+a^3)", 0, 0), ("exp((1-a)*s/9)", 1, 1), ("a", 1, 0.9)
    factor, nominal, low = forms[rng.integers(len(forms))]
    other = factor if persists else "1"
    plant: Any = {
        "G": [[f"1/{lag}", f"{c}/{lag}"], [f"{d}*{other}/{lag}", f"{c}*{d}*{factor}/{lag}"]]
    }
    K: Any = [[3 * p, 0], [0, 0.2]]
    if not persists and rng.random() < 0.5:
        rest = ["(s+2)", "(s+2-0.5exp(-s))"][rng.integers(2)]
        plant, K = {"G": f"(s-{p}*{factor})/({lag}*{rest})"}, 0.5
        plant |= {"Gd": f"1/{lag}"} if rng.random() < 0.5 else {}
    ranges = {"a": {"nominal": nominal, "min": low, "max": nominal + 0.1}}
    if result := analyze(outcome, plant, K, uncertainty={"parameters": ranges}):
        outcome.require(result.stable, "wrong stability: the nominal loop is stable")
        verdict = f"robustly_stable is {result.robustly_stable}, and should be {persists}"
        outcome.require(result.robustly_stable == persists, f"wrong verdict: {verdict}")
        outcome.proved += [result.rs.certified] * persists


def leaks(rng: np.random.Generator, outcome: Outcome) -> None:
    """An integrating weight needs an integrator in the loop: any leak leaves NP unbounded."""
    leak = 10.0 ** rng.uniform(-20, -7) * (rng.random() < 0.7)
    gain, lag, ki = (float(x) for x in 10 ** rng.uniform(-1, 1, 3))
    plant, K = f"{gain}/({lag}s+1)", f"1+{ki}/(s+{leak})"
    if rng.random() < 0.4:
        plant, K = f"{gain}/(s+{leak})", ki
    if result := analyze(outcome, plant, K, performance={"p": {"weight": "(s/2+0.1)/s"}}):
        figure = result.np["p"]
        outcome.require((figure.upper == np.inf) == bool(leak), f"a leak of {leak:.1g}: {figure}")
        outcome.proved += [figure.certified] * (not leak)


def fast_leads(rng: np.random.Generator, outcome: Outcome) -> None:
    """A gain k in a loop with a fast lead. RS follows from where the locus meets the real axis."""
    order, fast, width = int(rng.integers(2, 5)), 10 ** rng.uniform(-4, -2), rng.uniform(0.1, 0.4)
    gain, pole = 10 ** rng.uniform(0.5, 2), rng.uniform(1.5, 3)

    def loop(x: np.ndarray) -> np.ndarray:
        return gain * ((x + 1) / (fast * x + 1)) ** (order - 1) / (x + pole) ** order

    omega = np.geomspace(1e-3, 1e3 / fast, 10**6)
    values = loop(1j * omega)
    real = np.append(values[:-1][np.diff(np.sign(values.imag)) != 0].real, loop(np.zeros(1)))
    rs = width / np.abs(-1 / real - 1).min()
    K = f"{gain}*(s+1)^{order - 1}/({fast}*s+1)^{order - 1}"
    ranges = {"k": {"nominal": 1, "percent": 100 * width}}
    result = analyze(outcome, f"k/(s+{pole})^{order}", K, uncertainty={"parameters": ranges})
    if result and result.stable:
        outcome.bound("RS", result.rs, rs * (1 - 1e-4), exact=True)
        outcome.figures(result.rs)


def polynomials(rng: np.random.Generator, outcome: Outcome) -> None:
    """Up to four parameters enter A and E as products and powers."""
    n, names, highest_power = (
        rng.integers(3, 6),
        list("abcd"[: rng.integers(2, 5)]),
        rng.choice([1, 3]),
    )
    a = rng.normal(size=(n, n))
    a -= (np.linalg.eigvals(a).real.max() + rng.uniform(0.1, 1)) * np.eye(n)
    numbers = {"A": a, "E": np.eye(n)}
    places = {("A", *rng.integers(n, size=2)) for _ in range(4)}
    places |= {("E", i, i) for i in rng.integers(n, size=rng.integers(3))}
    terms = {
        place: [
            (rng.uniform(0.1, 0.7), rng.choice(names, rng.integers(highest_power) + 1))
            for _ in range(2)
        ]
        for place in sorted(places)
    }
    plant: dict[str, Any] = {key: matrix.tolist() for key, matrix in numbers.items()}
    for (key, i, j), parts in terms.items():
        changes = "".join(f"+{share}*({'*'.join(product)}-1)" for share, product in parts)
        plant[key][i][j] = f"({numbers[key][i, j]})*(1{changes})"
    used = sorted(
        {str(name) for parts in terms.values() for _, product in parts for name in product}
    )
    widths = rng.uniform(0.1, 0.35, len(used))

    def growth(deviations: np.ndarray) -> float:
        values, moved = (
            dict(zip(used, 1 + widths * deviations, strict=True)),
            {k: m.copy() for k, m in numbers.items()},
        )
        for (key, i, j), parts in terms.items():
            moved[key][i, j] *= 1 + sum(c * (np.prod([values[x] for x in p]) - 1) for c, p in parts)
        return float(eigvals(moved["A"], moved["E"]).real.max())

    plant |= {"B": rng.normal(size=(n, 1)).tolist(), "C": rng.normal(size=(1, n)).tolist()}
    ranges = {x: {"nominal": 1, "percent": 100 * w} for x, w in zip(used, widths, strict=True)}
    if result := analyze(outcome, plant, uncertainty={"parameters": ranges}):
        rp, points = result.rp["performance"], rng.uniform(-1.5, 1.5, (300, len(used))).clip(-1, 1)
        inside = max(growth(point * (1 - 1e-6) / result.rs.upper) for point in points)
        outcome.require(inside < 0, f"bound too low: a tolerated plant is unstable, {result.rs}")
        if case := result.rs.worst_case:
            deviations = np.array([case.deviations[name] for name in used])
            outcome.require(
                growth(deviations * (1 + 1e-7)) > 0, f"the worst case is stable: {case}"
            )
        outcome.figures(result.rs, rp, rp.worst_gain)


def resonant_data(rng: np.random.Generator, outcome: Outcome) -> None:
    """A lightly damped plant, measured at 8 to 40 points a decade. No verdict may be wrong."""
    integrators, lag = int(rng.random() < 0.5), 10 ** rng.uniform(-1.5, -0.7)
    smooth, ki = (1 / s if integrators else 3 / (3 * s + 1)) / (lag * s + 1), rng.uniform(0.1, 0.3)
    modes, K = 1, 1 + ki / s
    for _ in range(1 + (rng.random() < 0.3)):
        speed, damping = 10 ** rng.uniform(0.3, 1.5), 10 ** rng.uniform(-2.7, -1.3)
        # The mode's circle in the loop gain is about as large as the distance to -1.
        size = min(2 * damping * 10 ** rng.uniform(-0.5, 1) / abs((smooth * K)(1j * speed)), 1.5)
        modes += rng.choice([-1, 1]) * size / ((s / speed) ** 2 + 2 * damping * s / speed + 1)
    count, noise = rng.choice([8, 10, 15, 20, 40]), rng.choice([0, 0, 0.003, 0.02])
    omega = np.geomspace(3e-3, 300, 5 * count + 1) * 10 ** rng.uniform(0, 1 / count)
    errors = noise * rng.normal(size=(len(omega), 2)) @ [1, 1j] / 2**0.5
    data = control.frd((smooth * modes)(1j * omega) * (1 + errors), omega)
    closed = control.feedback(smooth * modes * K)
    rs = 0.2 * peak_gain(closed, closed.poles()) if closed.poles().real.max() < 0 else np.inf
    plant = {"G": data, "integrators": integrators}
    if result := analyze(outcome, plant, f"1+{ki}/s", uncertainty={"input": 0.2}):
        given = result.robustly_stable
        is_right = given in (None, rs < 1) or abs(rs - 1) < 0.05
        outcome.require(is_right, f"wrong verdict: {given}, and RS is {rs:.3g}")
        outcome.decided = given is not None


def rotated(rng: np.random.Generator, outcome: Outcome) -> None:
    """A generalised plant with integrators and an idle slow state, in random coordinates."""
    lag, ki, idle = 10 ** rng.uniform(-0.5, 0.3), rng.uniform(0.01, 0.04), 10 ** rng.uniform(-4, -1)
    G, K = 1 / ((lag * s + 1) * (s if rng.random() < 0.6 else s + 0.2)), 0.3 + ki / s
    error, weight = (s + 0.2) / (0.5 * s + 1), (s / 2 + 0.1) / s
    parts = [
        control.ss(G, inputs="a", outputs="y"),
        control.ss(error, inputs="u", outputs="zd"),
        control.ss(weight, inputs="e", outputs="z"),
        control.summing_junction(["u", "wd"], "a"),
        control.summing_junction(["r", "-y"], "e"),
    ]
    P = control.interconnect(parts, inputs=["wd", "r", "u"], outputs=["zd", "z", "e"])
    n = P.nstates
    a = np.block([[P.A, rng.normal(size=(n, 1))], [np.zeros((1, n)), -idle * np.eye(1)]])
    b, c = np.vstack([P.B, [0, 0, 0]]), np.hstack([P.C, rng.normal(size=(3, 1))])
    turn = np.linalg.qr(rng.normal(size=a.shape))[0]
    plant = control.ss(turn @ a @ turn.T, turn @ b, c @ turn.T, P.D)
    wiring = {"blocks": [[1, 0]], "controls": 1, "measurements": 1}
    if result := analyze(outcome, plant, f"0.3+{ki}/s", interconnection=wiring):
        closed, omega = control.feedback(G * K), np.geomspace(1e-4, 1e4, 2000)

        def both(omega: np.ndarray) -> np.ndarray:
            x = 1j * omega
            return np.abs(error(x) * closed(x)) + np.abs(weight(x) / (1 + G(x) * K(x)))

        outcome.bound("RS", result.rs, peak_gain(error * closed, closed.poles()), exact=True)
        outcome.bound("RP", result.rp["performance"], highest(both, omega), exact=True)
        outcome.figures(result.rs, result.rp["performance"])


def stiff_cascades(rng: np.random.Generator, outcome: Outcome) -> None:
    """A cascade whose inner loop is far faster than its outer. Its margins have closed forms."""
    kp1, ti1 = rng.uniform(0.2, 0.6), 10 ** rng.uniform(0.7, 3.5)
    kp2, ti2 = 10 ** rng.uniform(1, 4), 10 ** rng.uniform(-4, -0.5)
    G = [["8/((0.4s+1)(1.5s+1)^3)"], ["2/(0.4s+1)"]]
    plant = {"inputs": ["u"], "outputs": ["outer", "inner"], "measured": ["inner"], "G": G}
    table = {"type": "cascade", "parameters": {"kp1": kp1, "ti1": ti1, "kp2": kp2, "ti2": ti2}}
    result = analyze(outcome, plant, table)
    if not result or not result.stable:
        return

    def gains(omega: np.ndarray) -> dict[str, np.ndarray]:
        x = 1j * omega
        inner = kp2 * (1 + 1 / (ti2 * x)) * 2 / (0.4 * x + 1)
        outer = kp1 * (1 + 1 / (ti1 * x)) * 4 / (1.5 * x + 1) ** 3
        return {"u": inner * (1 + outer), "outer": outer * inner / (1 + inner)}

    margins = result.margins.each_input | result.margins.each_output
    for name in ("u", "outer"):
        peak = highest(
            lambda omega, name=name: np.abs(1 / (1 + gains(omega)[name]) - 0.5),
            np.geomspace(1e-6, 1e8, 3000),
        )
        found = margins[name].disk
        is_right = 0.98 < found.alpha * peak < 1 + 1e-6
        outcome.require(is_right, f"the disk at {name} is {found.alpha:.6g}, not {1 / peak:.6g}")
        outcome.proved.append(found.certified)


TRAPS: dict[str, Callable[[np.random.Generator, Outcome], None]] = {
    "hidden-poles": hidden_poles,
    "leaks": leaks,
    "fast-leads": fast_leads,
    "polynomials": polynomials,
    "resonant-data": resonant_data,
    "rotated": rotated,
    "stiff-cascades": stiff_cascades,
}
