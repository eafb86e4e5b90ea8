"""The families of random loops. Each is drawn as a study, and again as the oracles' systems."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from soundness.oracles import loop_poles
from soundness.systems import Element, System, diagonal, matrix_of, ratio, series, shift

Values = Mapping[str, float]

# A formula, and the ratios that it stands for. The dead time theta is added to both.
SHAPES: dict[str, tuple[str, Callable[..., list[Any]]]] = {
    "lag": ("{k}/({tau}*s+1)", lambda k, tau, **_: [([k], [tau, 1])]),
    "two lags": (
        "{k}/(({tau}*s+1)*({lag}*s+1))",
        lambda k, tau, lag, **_: [([k], [tau, 1]), ([1], [lag, 1])],
    ),
    "inverse response": (
        "{k}*(1-{lag}*s)/({tau}*s+1)^2",
        lambda k, tau, lag, **_: [([k], [tau, 1]), ([-lag, 1], [tau, 1])],
    ),
    "integrator": (
        "{k}/({tau}*s*({lag}*s+1))",
        lambda k, tau, lag, **_: [([k], [tau, 0]), ([1], [lag, 1])],
    ),
    "unstable": (
        "{k}/(({tau}*s-1)*({lag}*s+1))",
        lambda k, tau, lag, **_: [([k], [tau, -1]), ([1], [lag, 1])],
    ),
    "resonance": (
        "{k}*{wn}^2/(({tau}*s+1)*(s^2+2*{zeta}*{wn}*s+{wn}^2))",
        lambda k, tau, wn, zeta, **_: [([k], [tau, 1]), ([wn**2], [1, 2 * zeta * wn, wn**2])],
    ),
}


@dataclass(frozen=True)
class Loop:
    """A study, and what the oracles need of it.

    Attributes
    ----------
    plant : callable
        From values of the uncertain parameters to the plant, in z if `dt` is not 0.
    ranges : dict
        The least, the nominal and the largest value of each of those.
    unit : float
        The time scale.
    error, weight : Element or None
        The weights of the input uncertainty and of the performance, the same in every channel.
    unsampled : callable or None
        For a sampled loop, the continuous plant.
    lagged : System or None
        For an improper controller, that with a lag of one time scale.
    """

    tables: dict[str, Any]
    plant: Callable[[Values], System]
    controller: System
    size: int
    unit: float
    dt: float = 0.0
    ranges: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    error: Element | None = None
    error_is_full: bool = False
    weight: Element | None = None
    unsampled: Callable[[Values], System] | None = None
    lagged: System | None = None

    @property
    def nominal(self) -> dict[str, float]:
        """The nominal values of the uncertain parameters."""
        return {name: middle for name, (_, middle, _) in self.ranges.items()}

    def poles(self, values: Values, at_input: System | None = None) -> np.ndarray:
        """Return the closed loop's poles, with a further system at the plant's input if given."""
        plant, controller = self.plant(values), self.controller
        if self.lagged:
            # The plant takes a lead from the controller, so that both have a state space.
            plant, controller = _with_lead(plant, self.unit), self.lagged
        return loop_poles(plant @ at_input if at_input else plant, controller, self.dt)

    def growth(self, values: Values, at_input: System | None = None) -> float:
        """Return the largest real part of those poles, per time scale."""
        return float(self.poles(values, at_input).real.max(initial=-1.0) * self.unit)


def _with_lead(plant: System, time: float) -> System:
    a, b, c, _ = plant.matrices()
    return System(plant.at, lambda: (a, b, c + time * c @ a, time * c @ b))


class Dice:
    """Random choices. Numbers have four digits, so that text and oracle hold the same ones."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.unit = 10.0 ** int(self.rng.integers(-2, 4))

    def between(self, low: float, high: float, scale: float = 1.0) -> float:
        """Draw a number evenly in its logarithm."""
        return short(scale * low * (high / low) ** self.rng.random())

    def one_of(self, *choices: Any) -> Any:
        """Draw one of the arguments."""
        return choices[self.rng.integers(len(choices))]


def short(number: float) -> float:
    """Round to four digits."""
    return float(f"{number:.4g}")


@dataclass(frozen=True)
class Process:
    """One element of a plant. `names` has the study's name for each of its uncertain numbers."""

    shape: str
    numbers: dict[str, float]
    names: dict[str, str] = field(default_factory=dict)

    @classmethod
    def draw(cls, dice: Dice, shapes: Sequence[str], delayed: bool, gain: float = 1.0) -> "Process":
        """Draw an element whose dead time is about the time scale."""
        numbers = {
            "k": dice.one_of(1, 1, -1) * dice.between(0.7, 1.5, gain),
            "tau": dice.between(5, 30, dice.unit),
            "lag": dice.between(0.2, 1.2, dice.unit),
            "theta": dice.between(0.4, 1.5, dice.unit) * delayed,
            "wn": dice.between(0.8, 3, 1 / dice.unit),
            "zeta": dice.between(0.02, 0.4),
        }
        return cls(dice.one_of(*shapes), numbers)

    @property
    def text(self) -> str:
        """The formula."""
        formula = SHAPES[self.shape][0] + "*exp(-{theta}*s)" * bool(self.numbers["theta"])
        return formula.format(**{key: f"({v})" for key, v in self.numbers.items()} | self.names)

    def element(self, values: Values) -> Element:
        """Return the element with these values of the study's parameters."""
        numbers = self.numbers | {key: values[name] for key, name in self.names.items()}
        return Element(SHAPES[self.shape][1](**numbers), numbers["theta"])


def _pid(dice: Dice, process: Process, slowness: float, ideal: bool) -> dict[str, float]:
    """Draw settings around those of the SIMC rule (Skogestad, 2003); some are unstable."""
    numbers = process.numbers
    delay = numbers["theta"] + numbers["lag"] + slowness
    kp = numbers["tau"] / (2 * numbers["k"] * delay) * dice.between(0.3, 3)
    if process.shape == "resonance":
        kp *= min(1.0, 6 * numbers["zeta"])
    ti = dice.between(0.6, 2, min(numbers["tau"], 8 * delay))
    settings = {"kp": short(kp), "ti": ti}
    if ideal or dice.one_of(True, False):
        # Keep the loop gain of an ideal derivative below 1 at infinite frequency.
        most = 0.5 * numbers["tau"] / abs(kp * numbers["k"])
        settings["td"] = short(min(dice.between(0.15, 0.5, delay), most))
        if not ideal:
            settings["tf"] = short(settings["td"] / dice.one_of(5, 10, 50))
    return settings


def _law(settings: Values, form: str) -> Element:
    kp, ti, td, tf = (settings.get(key, 0.0) for key in ("kp", "ti", "td", "tf"))
    if not td:
        return Element([([kp * ti, kp], [ti, 0])])
    top = [ti * td, ti + td, 1] if form == "series" else [ti * (td + tf), ti + tf, 1]
    return Element([(list(kp * np.array(top)), [ti * tf, ti, 0] if tf else [ti, 0])])


def _pid_table(settings: Sequence[Values], form: str) -> dict[str, Any]:
    parameters = {"b": 1.0} | ({"c": 1.0} if any("td" in each for each in settings) else {})
    for number, each in enumerate(settings, 1):
        stated = dict(each)
        if form == "parallel":
            stated["ki"] = each["kp"] / stated.pop("ti")
            if "td" in each:
                stated["kd"] = each["kp"] * stated.pop("td")
        parameters |= {key + str(number) * (len(settings) > 1): v for key, v in stated.items()}
    table = {"type": "pid", "form": form, "parameters": parameters}
    table["terms"] = ["PID" if "td" in each else "PI" for each in settings]
    if "c" in parameters:
        table["derivative_filter"] = "time" if any("tf" in e for e in settings) else "none"
    return table


def _formula(element: Element, variable: str = "s") -> str:
    def polynomial(coefficients: Sequence[float]) -> str:
        terms = enumerate(reversed(coefficients))
        return "+".join(f"({float(c)!r})" + f"*{variable}^{k}" * (k > 0) for k, c in terms if c)

    return "*".join(f"({polynomial(a)})/({polynomial(b)})" for a, b in element.ratios)


def _weighted(dice: Dice, loop: Loop, with_error: bool = True) -> Loop:
    """Add a performance, and perhaps an input uncertainty."""
    speed, time = dice.between(0.005, 0.1, 1 / loop.unit), dice.between(0.1, 2, loop.unit)
    weight = Element([([0.5, speed], [1, dice.one_of(0, 1e-3) * speed])])
    tables = loop.tables | {"performance": {"p": {"weight": _formula(weight)}}}
    if not with_error:
        return replace(loop, tables=tables, weight=weight)
    error, full = Element([([time, dice.between(0.05, 0.4)], [time / 2, 1])]), dice.one_of(0, 0, 1)
    stated = {"weight": _formula(error), "structure": "full" if full else "diagonal"}
    tables["uncertainty"] = tables.get("uncertainty", {}) | {"input": stated}
    return replace(loop, tables=tables, weight=weight, error=error, error_is_full=bool(full))


def _processes(dice: Dice, size: int, shapes: Sequence[str], delayed: bool) -> list[list[Process]]:
    gain = dice.between(0.01, 100)
    gains = [[gain * (1 if i == j else 0.5 / size) for j in range(size)] for i in range(size)]
    return [[Process.draw(dice, shapes, delayed, each) for each in row] for row in gains]


def _plant(rows: Sequence[Sequence[Process]], dt: float, values: Values) -> System:
    elements = [[process.element(values) for process in row] for row in rows]
    return matrix_of([[e.held(dt) if dt else e.continuous() for e in row] for row in elements])


def _uncertain(dice: Dice, rows: list[list[Process]], kinds: Sequence[str]) -> dict[str, Any]:
    """Name some numbers of `rows` as parameters, and return their ranges."""
    ranges = {}
    for count, kind in enumerate(kinds):
        i, j = dice.rng.integers(len(rows), size=2)
        process, name = rows[i][j], f"{kind}{count}"
        if kind in process.names or (
            kind != "theta" and f"{{{kind}}}" not in SHAPES[process.shape][0]
        ):
            continue
        rows[i][j] = replace(process, names=process.names | {kind: name})
        nominal, down = process.numbers[kind], dice.between(0.05, 0.6)
        up = dice.one_of(down, down, dice.between(0.05, 1.5))
        low, high = sorted((nominal * (1 - down), nominal * (1 + up)))
        ranges[name] = (low, nominal, high)
    return ranges


def pid_loop(
    dice: Dice,
    sizes: Sequence[int] = (1,),
    delayed: bool = True,
    as_pid: bool = False,
    uncertain: Sequence[str] = (),
    sampled: bool = False,
) -> Loop:
    """Draw PI or PID loops, typed as formulas or `as_pid`. The first `uncertain` always is."""
    size = dice.one_of(*sizes)
    rows = _processes(dice, size, list(SHAPES) if size == 1 else ["lag", "two lags"], delayed)
    kinds = [*uncertain[:1], *(kind for kind in uncertain[1:] if dice.one_of(True, False))]
    ranges = _uncertain(dice, rows, kinds[:3])
    dt = dice.between(0.2, 2, dice.unit) * sampled
    ideal = as_pid and not sampled and dice.one_of(True, False, False)
    form = dice.one_of("ideal", "parallel", "series") if as_pid else "ideal"
    slowness = dt / 2 + (size - 1) * dice.unit
    settings = [_pid(dice, rows[i][i], slowness, ideal) for i in range(size)]
    laws = [_law(each, form) for each in settings]
    gains = [[_formula(law) if i == j else 0 for j in range(size)] for i, law in enumerate(laws)]
    table = _pid_table(settings, form) if as_pid else {"type": "transfer", "K": gains}
    tables: dict[str, Any] = {
        "plant": {"G": [[process.text for process in row] for row in rows]},
        "controllers": {"c": table | ({"sample_time": dt} if dt else {})},
    }
    if ranges:
        keys = ("min", "nominal", "max")
        stated = {name: dict(zip(keys, each, strict=True)) for name, each in ranges.items()}
        tables["uncertainty"] = {"parameters": stated}
    controller = diagonal([law.tustin(dt) if dt else law.continuous() for law in laws])
    loop = Loop(tables, partial(_plant, rows, dt), controller, size, dice.unit, dt, ranges)
    if ideal:
        lagged = [
            ratio(law.ratios[0][0], np.polymul(law.ratios[0][1], [dice.unit, 1])) for law in laws
        ]
        loop = replace(loop, lagged=diagonal(lagged))
    if sampled:
        loop = replace(loop, unsampled=partial(_plant, rows, 0.0))
    return _weighted(dice, loop, not ranges or (not sampled and dice.one_of(True, False, False)))


def aliased_loop(dice: Dice) -> Loop:
    """Draw a sampled loop around a resonance near a multiple of the Nyquist frequency.

    It is stable at both ends of the resonance's range; if a few draws can find one, not between.
    """
    for _ in range(40):
        dt, process = dice.unit, Process.draw(dice, ["resonance"], delayed=False)
        wn = dice.between(0.85, 1.15, dice.one_of(1, 2, 3) * np.pi / dt)
        numbers = {"wn": wn, "zeta": dice.between(0.001, 0.02), "tau": dice.between(0.5, 2, dt)}
        rows = [[Process("resonance", process.numbers | numbers, {"wn": "wn"})]]
        law = _law({"kp": dice.between(0.1, 0.6, 1 / process.numbers["k"]), "ti": 2 * dt}, "ideal")
        percent = dice.one_of(10, 20, 35)
        tables = {
            "plant": {"G": rows[0][0].text},
            "uncertainty": {"parameters": {"wn": {"nominal": wn, "percent": percent}}},
            "controllers": {"c": {"type": "transfer", "K": _formula(law), "sample_time": dt}},
        }
        ranges = {"wn": (wn * (1 - percent / 100), wn, wn * (1 + percent / 100))}
        loop = Loop(tables, partial(_plant, rows, dt), law.tustin(dt), 1, dt, dt, ranges)
        if all(loop.growth({"wn": value}) < 0 for value in ranges["wn"]) and any(
            loop.growth({"wn": value}) > 0 for value in np.linspace(*ranges["wn"][::2], 17)
        ):
            break
    return replace(loop, unsampled=partial(_plant, rows, 0.0))


def discrete_loop(dice: Dice) -> Loop:
    """Draw a plant in z with repeated or close poles near 1, under a PI controller."""
    dt, count, samples = dice.unit, dice.one_of(1, 2, 3, 4), dice.one_of(0, 1, 3, 12)
    rate, spread = dice.between(0.01, 0.5), dice.one_of(0, 0, 0.01, 0.3)
    poles = [round(1 - rate * (1 + spread * k), 6) for k in range(count)]
    element = Element([([short(1 - pole)], [1, -pole]) for pole in poles])
    lag, delay = dt / rate, dt * (samples + 1 + (count - 1) / rate)
    law = _law({"kp": dice.between(0.3, 4, lag / (2 * delay)), "ti": short(lag)}, "ideal")
    tables = {
        "plant": {"G": _formula(element, "z") + f"/z^{samples}" * (samples > 0), "dt": dt},
        "uncertainty": {"input": {"weight": (error := dice.between(0.05, 0.6))}},
        "controllers": {"c": {"type": "transfer", "K": _formula(law), "sample_time": dt}},
    }
    plant = series([element.continuous(), shift(samples)])
    weight = Element([([error], [1])])
    return Loop(tables, lambda _: plant, law.tustin(dt), 1, delay, dt, error=weight)


def model_based_loop(dice: Dice, kind: str) -> Loop:
    """Draw IMC or an inverted decoupler, designed on a model that differs from the plant."""
    size = 1 if kind == "imc" else 2
    model = _processes(dice, size, ["lag"], delayed=True)
    for i, j in ((0, 1), (1, 0))[: 2 * (size - 1)]:
        later = short(model[i][i].numbers["theta"] + dice.between(0.2, 2, dice.unit))
        slower = dice.between(1, 2, model[i][i].numbers["tau"])
        model[i][j] = Process("lag", model[i][j].numbers | {"theta": later, "tau": slower})
    off = dice.one_of(1, 1.1, 1.6)
    rows = [
        [
            Process("lag", {key: dice.between(1 / off, off, v) for key, v in p.numbers.items()})
            for p in row
        ]
        for row in model
    ]
    times = [dice.between(0.4, 8, dice.unit) for _ in range(size)]
    k, tau, theta = (
        [[p.numbers[key] for p in row] for row in model] for key in ("k", "tau", "theta")
    )
    table: dict[str, Any] = {"type": kind, "model": {"G": [[p.text for p in row] for row in model]}}
    if kind == "imc":
        inverse = ratio([tau[0][0], 1], [k[0][0] * times[0], k[0][0]])
        controller = inverse.fed_back(_plant(model, 0.0, {}))
        table["parameters"] = {"lambda": times[0]}
    else:
        # Each loop is to be exp(-theta s) / (time s); the cross elements cancel the coupling.
        direct = [ratio([tau[i][i], 1], [k[i][i] * times[i], 0]) for i in range(2)]
        cross = [
            Element(
                [([-k[i][j] * times[i], 0], [tau[i][j], 1])], theta[i][j] - theta[i][i]
            ).continuous()
            for i, j in ((0, 1), (1, 0))
        ]
        controller = diagonal(direct).fed_back(matrix_of([[None, cross[0]], [cross[1], None]]))
        table |= {"pairing": "diagonal", "reduction": "none"}
        table["parameters"] = {"tau1": times[0], "tau2": times[1]}
    tables = {"plant": {"G": [[p.text for p in row] for row in rows]}, "controllers": {"c": table}}
    return _weighted(dice, Loop(tables, partial(_plant, rows, 0.0), controller, size, dice.unit))


_NUMBERS = ("k", "wn", "tau", "lag", "zeta")
LOOPS: dict[str, Callable[[Dice], Loop]] = {
    "rational": partial(pid_loop, sizes=(1, 2), delayed=False),
    "single": pid_loop,
    "multivariable": partial(pid_loop, sizes=(2, 2, 3)),
    "pid": partial(pid_loop, sizes=(1, 1, 2), as_pid=True),
    "imc": partial(model_based_loop, kind="imc"),
    "decoupling": partial(model_based_loop, kind="inverted_decoupling"),
    "parameters": partial(pid_loop, delayed=False, uncertain=_NUMBERS),
    "parameters-delay": partial(pid_loop, uncertain=_NUMBERS),
    "deadtime": partial(pid_loop, as_pid=True, uncertain=("theta", "k", "tau")),
    "deadtime-2x2": partial(pid_loop, sizes=(2,), as_pid=True, uncertain=("theta", "theta", "k")),
    "discrete": discrete_loop,
    "sampled": partial(pid_loop, sizes=(1, 1, 2), sampled=True),
    "sampled-parameters": partial(pid_loop, uncertain=_NUMBERS, sampled=True),
    "sampled-deadtime": partial(pid_loop, as_pid=True, uncertain=("theta", "k"), sampled=True),
    "aliasing": aliased_loop,
}
