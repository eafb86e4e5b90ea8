"""``type = "pid"``: decentralised loops with any pairing, or a full matrix."""

import re
import string
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.common.tables import Several
from robustdesign.controllers.controller import Controller, Gains, Settings
from robustdesign.controllers.design.keys import one_for_each, read_pairing
from robustdesign.controllers.design.model import design_models
from robustdesign.controllers.design.pairing import cheapest_pairing, pairing_costs, relative_gains
from robustdesign.controllers.design.plant_properties import (
    all_poles,
    gain_inverse,
    in_continuous_time,
    slow_gain,
    time_range,
)
from robustdesign.controllers.design.simc import SeriesPid, simc
from robustdesign.controllers.family import ContinuousFamily, ControllerTable, PidLoop, Values
from robustdesign.controllers.parameters import Suggestion, resolve_parameters
from robustdesign.controllers.pid.elements import PidElements, pid_settings
from robustdesign.plants.plant import Plant
from robustdesign.systems.operations.improper import Lead
from robustdesign.systems.transfer_matrix import TransferMatrix

_FILTER_RATIO = 10.0
# A tuning rule needs only a rough model of a large plant.
MODEL_ERROR = 1e-2
# On such a model, all starting points are slowed by the first of these factors that is stable.
_CAUTION = (1.0, 10.0, 100.0, 1e3, 1e4, 1e5, 1e6, 1e7)
# Measured data may span little more than a decade, and a start must cross over within them.
_CAUTION_ON_DATA = tuple(1.5**k for k in range(24))
# What a term contributes when an element lacks it, or the user does not name it.
_DEFAULTS = {"kp": 0, "ki": 0, "kd": 0, "ti": np.inf, "td": 0, "tf": 0, "n": _FILTER_RATIO}
_DEFAULTS |= {"b": 1, "c": 1}
# The closed-loop time constants of the starting points, in effective delays.
_SINGLE_LOOP_SLOWNESS, _MULTILOOP_SLOWNESS = (1.0, 3.0, 10.0, 30.0), (3.0, 1.0, 10.0, 30.0)


class PidTable(ControllerTable):
    """The keys of a PID controller. What is left out follows from the parameters named."""

    structure: Literal["decentralized", "full"] = "decentralized"
    pairing: Any = None
    terms: Several[Literal["P", "PI", "PD", "PID"]] | None = None
    form: Literal["parallel", "ideal", "series"] | None = None
    derivative_filter: Literal["ratio", "time", "none"] | None = None


@dataclass(frozen=True)
class _PidPlace:
    """The PID from the error of `output` to `input`; `label` ends its parameters' names."""

    input: int
    output: int
    label: str
    terms: str


class PidFamily(ContinuousFamily):
    """PID elements, which start from the relative gain array and the SIMC rules."""

    table_type = PidTable

    def __init__(self, table: PidTable, plant: Plant) -> None:
        super().__init__(table, plant)
        typed = {name.casefold() for name in table.parameters}
        stems = {name.rstrip("0123456789_") for name in typed}
        self.full = table.structure == "full"
        parallel = stems & {"ki", "kd"} or (self.full and not stems & {"ti", "td"})
        self.form = table.form or ("parallel" if parallel else "ideal")
        timed = "tf" in stems or (self.full and self.form == "parallel" and "n" not in stems)
        self.filter = table.derivative_filter or ("time" if timed else "ratio")
        self.basis = next(design_models(plant, tolerance=MODEL_ERROR))
        self.model = in_continuous_time(self.basis.plant.G)
        self.gain = slow_gain(self.model)
        self.pairs = self._pairing(table.pairing, typed)
        self.elements = self._elements(table, stems)
        self.shape = len(plant.inputs), len(plant.outputs)
        self._rows = np.array([element.input for element in self.elements])
        self._cols = np.array([element.output for element in self.elements])
        # Only the outputs that have a loop are to be decoupled.
        self.gain[np.setdiff1d(range(len(self.gain)), [*plant.controlled, *self.pairs])] = 0
        self._decoupler = gain_inverse(self.gain)
        for output, input_ in self.pairs.items():
            self._decoupler[:, output] *= self.gain[output, input_]
        self._defaults = dict(_DEFAULTS)
        self._caution = 1.0
        self.parameters = resolve_parameters(table.parameters, self._suggestions(typed))
        self._slots = np.array(
            [[self._slot(stem, element) for element in self.elements] for stem in _DEFAULTS]
        )
        self._weighted = bool(stems & {"b", "c"})
        if self.basis.note or self.plant.data is not None:
            # The rules take a resonance for a lag, and may then be far too bold.
            paired = self._paired()
            steps = _CAUTION if self.plant.data is None else _CAUTION_ON_DATA
            starts = ((x, self.values_of(self._loops(x), paired)) for x in steps)
            self._caution = next((x for x, start in starts if self._seems_stable(start)), 1.0)
            self.parameters = resolve_parameters(table.parameters, self._suggestions(typed))

    @property
    def pid_loops(self) -> tuple[PidLoop, ...]:
        """The decentralised loops. The elements of a full matrix are no loops of their own."""
        outputs, inputs = self.plant.outputs, self.plant.inputs
        loops = (PidLoop(e.label, outputs[e.output], inputs[e.input]) for e in self.elements)
        return () if self.full else tuple(loops)

    @property
    def integral_times(self) -> tuple[str, ...]:
        """Those of every element, in a full matrix too."""
        return tuple(f"ti{e.label}" for e in self.elements if "ti" in self._stems(e))

    def parameter_groups(self) -> list[list[str]]:
        """Return the parameters' names by element; those that all share are a group too."""
        groups: dict[str, list[str]] = {}
        for name in self.parameters:
            groups.setdefault(name.lstrip(string.ascii_letters), []).append(name)
        return list(groups.values())

    def _pairing(self, value: Any, typed: set[str]) -> dict[int, int]:
        if value is None:
            # Settings typed in as kp1, kp2 must never land on loops that the user did not expect.
            numbered = any(re.fullmatch(r"[a-z]+\d+", name) for name in typed)
            value = "diagonal" if numbered and not self.full else "auto"
        pairs = read_pairing(value, self.plant)
        self._by_rga = pairs is None
        if pairs is None:
            outputs = self.plant.controlled
            costs = pairing_costs(TransferMatrix(self.model.rows[output] for output in outputs))
            pairs = {outputs[row]: input_ for row, input_ in cheapest_pairing(costs).items()}
        return pairs

    def _elements(self, table: PidTable, stems: set[str]) -> list[_PidPlace]:
        outputs, n_inputs = self.plant.controlled, len(self.plant.inputs)
        terms: list[str] = list(table.terms or ["PID"])
        if table.terms is None and stems & {"kp", "ki", "ti", "kd", "td"}:
            terms = ["P" + "I" * bool(stems & {"ki", "ti"}) + "D" * bool(stems & {"kd", "td"})]
        places = [(input_, output) for output, input_ in self.pairs.items()]
        if self.full:
            places = [(i, j) for i in range(n_inputs) for j in outputs]
        loops = list(outputs) if self.full else list(self.pairs)
        terms = one_for_each(terms, len(loops), "terms")
        by_place = self.full or (table.pairing is None and any(i != j for i, j in places))
        labels = [f"{i + 1}_{j + 1}" if by_place else str(j + 1) for i, j in places]
        if len(outputs) == n_inputs == 1 and all(name.isalpha() for name in table.parameters):
            labels = [""]
        return [
            _PidPlace(i, j, label, terms[loops.index(j)])
            for (i, j), label in zip(places, labels, strict=True)
        ]

    def _stems(self, element: _PidPlace) -> list[str]:
        """Return the names of the element's gains and times, without its label."""
        integral, derivative = ("ki", "kd") if self.form == "parallel" else ("ti", "td")
        return ["kp", *[integral] * ("I" in element.terms), *[derivative] * ("D" in element.terms)]

    def _optional_stems(self, element: _PidPlace) -> list[str]:
        if "D" not in element.terms:
            return ["b"]
        return ["b", "c", *{"ratio": ["n"], "time": ["tf"], "none": []}[self.filter]]

    def _slot(self, stem: str, element: _PidPlace) -> int:
        """Return where an element's value stands among the parameters, then the defaults."""
        names = list(self.parameters)
        if stem in self._stems(element) + self._optional_stems(element):
            for name in (stem + element.label, stem):
                if name in self.parameters:
                    return names.index(name)
        return len(names) + list(_DEFAULTS).index(stem)

    def _loops(self, slowness: float) -> dict[int, SeriesPid]:
        """Tune the loop of each output by itself."""
        loops = {}
        time = time_range(self.model)[0]
        for output in {element.output for element in self.elements}:
            element = self.model[output, self.pairs.get(output, 0)]
            if element.is_zero:
                element = max(self.model.rows[output], key=lambda g: abs(g.at(1j / time)))
            if element.is_zero:
                raise InputError(
                    f"no input moves the output {self.plant.outputs[output]!r}; "
                    "leave it out of `pairing`"
                )
            derivative = any("D" in e.terms for e in self.elements if e.output == output)
            loops[output] = simc(element, derivative, slowness * self._caution, time)
        return loops

    def _in_form(self, element: _PidPlace, loop: SeriesPid, factor: float) -> dict[str, float]:
        """Return `factor` times the loop, as the element's gains and times by stem."""
        kp, ti, td = loop.kp * factor, loop.ti, loop.td
        if self.form != "series" and element.terms == "PID":
            kp, ti, td = kp * (1 + td / ti), ti + td, ti * td / (ti + td)
        every = {"kp": kp, "ti": ti, "td": td, "ki": kp / ti, "kd": kp * td}
        return {stem: every[stem] for stem in self._stems(element)}

    def _suggestions(self, typed: set[str]) -> dict[str, Suggestion]:
        loops = self._loops(1)
        shortest_td = min(loop.td for loop in loops.values())
        self._defaults["tf"] = shortest_td / _FILTER_RATIO
        # Integral action is stable only with the sign of the loop's gain, when the plant is stable
        # and the other loops do not reverse that gain.
        signed = (relative_gains(self.gain) > 0) & (all_poles(self.model).real <= 0).all()
        optional = {
            "b": Suggestion(1.0, 0.0, 1.0),
            "c": Suggestion(1.0, 0.0, 1.0),
            "n": Suggestion(_FILTER_RATIO, 2.0, 100.0),
            "tf": Suggestion.around(self._defaults["tf"], "time"),
        }
        suggested = {}
        for element in self.elements:
            i, j = element.input, element.output
            column = np.abs(self._decoupler[:, j])
            size = (max(column[i], column.max() / 100) or 1.0) if self.full else 1.0
            unit = f"{self.plant.inputs[i]}/{self.plant.outputs[j]}"
            units = {"kp": unit, "ki": f"{unit}/time", "kd": f"{unit} time"}
            for stem, typical in self._in_form(element, loops[j], size).items():
                known_sign = stem not in units or (signed[j, i] and not self.full)
                suggest = Suggestion.around if known_sign else Suggestion.either_sign
                suggested[stem + element.label] = suggest(typical, units.get(stem, "time"))
        for element in self.elements:
            for stem in self._optional_stems(element):
                names = [name for name in (stem, stem + element.label) if name in typed]
                suggested |= dict.fromkeys(names, optional[stem])
        return suggested

    def guesses(self) -> list[dict[str, float]]:
        """Return SIMC loops of several speeds; for a full matrix, behind a static decoupler too."""
        paired = self._paired()
        usual = _MULTILOOP_SLOWNESS if len(self.pairs) > 1 else _SINGLE_LOOP_SLOWNESS
        return [
            self.values_of(loops, mixing)
            for loops in map(self._loops, usual)
            for mixing in ([self._decoupler, paired] if self.full else [paired])
        ]

    def _paired(self) -> RealArray:
        """Return 1 where an input is paired with an output, and 0 elsewhere."""
        paired = np.zeros(self.shape)
        paired[list(self.pairs.values()), list(self.pairs)] = 1
        return paired

    def values_of(self, loops: Mapping[int, SeriesPid], mixing: RealArray) -> dict[str, float]:
        """Return the parameters that give each output its loop, times `mixing` at each input."""
        values = {
            name: parameter.value or self._defaults[name.rstrip("0123456789_")]
            for name, parameter in self.parameters.items()
        }
        for e in self.elements:
            tuned = self._in_form(e, loops[e.output], mixing[e.input, e.output])
            values |= {stem + e.label: value for stem, value in tuned.items()}
        return values

    def _parallel(self, values: Values) -> tuple[PidElements, PidElements | None]:
        """Return the elements that act on y, and those on r if set-point weights are named."""
        numbers = np.array([*(values[name] for name in self.parameters), *self._defaults.values()])
        kp, ki, kd, ti, td, tf, n, b, c = numbers[self._slots]
        with np.errstate(all="ignore"):
            if self.form == "parallel":
                td = np.abs(np.divide(kd, kp, out=np.zeros(len(kd)), where=kd != 0))
            else:
                ki, kd = kp / ti, kp * td
            if self.filter != "time":
                tf = td / n if self.filter == "ratio" else np.zeros(len(td))

            def weighted(b: Any, c: Any) -> PidElements:
                if self.form != "series":
                    return PidElements(self._rows, self._cols, b * kp, ki, c * kd, tf)
                lead = c * (td - tf) * ["D" in element.terms for element in self.elements]
                gains = b * kp + lead * ki, ki, lead * (b * kp - tf * ki)
                return PidElements(self._rows, self._cols, *gains, tf)

            return weighted(1.0, 1.0), weighted(b, c) if self._weighted else None

    def gains(self, values: Values, s: ComplexArray) -> Gains:
        """Evaluate all elements at once."""
        feedback, setpoint = self._parallel(values)
        return Gains(feedback.at(s, self.shape), setpoint.at(s, self.shape) if setpoint else None)

    def design(self, values: Values) -> Controller:
        """Realise the elements, with one integrator for each plant input."""
        self._check(values)
        feedback, setpoint = self._parallel(values)
        n_inputs, n_outputs = self.shape
        whole = (setpoint or feedback).minus(feedback, n_outputs)
        improper = whole.improper_rows()
        lead_time = self._defaults["tf"]
        settings: Settings = {}
        for k, element in enumerate(self.elements):
            gains = feedback.kp[k], feedback.ki[k], feedback.kd[k], feedback.tf[k]
            settings |= pid_settings(element.label, *gains)
        width = 2 * n_outputs + len(self.plant.disturbances)
        return Controller(
            whole.lagged(lead_time).realize((n_inputs, width)),
            n_outputs,
            lead=Lead(tuple(int(row in improper) for row in range(n_inputs)), lead_time),
            settings=settings,
            form=self._formula(),
            notes=self._notes(),
        )

    def _check(self, values: Values) -> None:
        for name in self.parameters:
            stem = name.rstrip("0123456789_")
            if stem in ("ti", "tf", "n") and values[name] <= 0:
                raise InputError("must be greater than 0", "parameters", name)
            if stem == "td" and values[name] < 0:
                raise InputError("must not be negative", "parameters", name)
            by_ratio = stem == "kd" and self.filter == "ratio"
            if by_ratio and values[name] and not values["kp" + name[2:]]:
                raise InputError(
                    'a filter at td/n needs kp other than 0; use derivative_filter = "time"',
                    "parameters",
                    name,
                )

    def _formula(self) -> str:
        terms = "".join(element.terms for element in self.elements)
        lag = "" if self.filter == "none" else "/(tf s + 1)"
        weights = self._weighted
        error, on_p, on_d = ("(r - y)", "(b r - y)", "(c r - y)") if weights else ("", "", "")
        if self.form == "series":
            first = "kp" + " (1 + 1/(ti s))" * ("I" in terms)
            law = f"u = {first}" + f" (td s + 1){lag}" * ("D" in terms) + " (r - y)"
            if weights:
                law += "; on r, b stands for the 1 of the PI factor and c weights the lead"
        else:
            p, i, d = (
                ("kp", "ki/s", "kd s") if self.form == "parallel" else ("1", "1/(ti s)", "td s")
            )
            parts = [f"{p} {on_p}", *[f"{i} {error}"] * ("I" in terms)]
            parts += [f"{d}{lag} {on_d}"] * ("D" in terms)
            law = f"u = {'kp ' * (self.form == 'ideal')}({' + '.join(p.strip() for p in parts)})"
            law += "" if weights else " (r - y)"
        if "D" in terms and self.filter == "ratio":
            named = (self._slots[list(_DEFAULTS).index("n")] < len(self.parameters)).any()
            time = "|kd/kp|" if self.form == "parallel" else "td"
            law += f", tf = {time}/{'n' if named else f'{_FILTER_RATIO:g}'}"
        return f"{self.form} form: {law}"

    def _notes(self) -> tuple[str, ...]:
        if len(self.plant.controlled) == len(self.plant.inputs) == 1:
            return ()
        if self.full:
            return ("Element i_j acts on input i from the error of output j.",)
        loops = "; ".join(
            f"{e.label}: {self.plant.outputs[e.output]} by {self.plant.inputs[e.input]}"
            for e in self.elements
        )
        source = " by the relative gain array" if self._by_rga else ""
        return (f"Loops paired{source}: {loops}.",)
