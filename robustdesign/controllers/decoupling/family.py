"""``type = "inverted_decoupling"``: the method of Garrido, Vázquez and Morilla (2012).

The controller is to make ``G K`` diagonal, with a chosen open loop l_i for each output. One input j
is in the direct path of output i. It answers that output's error, and cancels what the other inputs
do to it::

    u_j = (l_i / g_ij) (e_i - sum over k other than j of (g_ik / l_i) u_k)

Each element is a ratio of two transfer functions, however large the plant, where ``G^-1`` would
need its determinant. The elements form a loop among the inputs, whose poles are the zeros of that
determinant. `loop` designs one row, and `elements` reduces its elements to PID blocks.
"""

import json
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import InputError, at
from robustdesign.common.tables import Several
from robustdesign.controllers.antiwindup import back_calculation
from robustdesign.controllers.controller import Controller, Gains, Settings
from robustdesign.controllers.decoupling.elements import DecouplerElement
from robustdesign.controllers.decoupling.loop import DecoupledLoop, LoopElements, Shape, runs_away
from robustdesign.controllers.design.keys import one_for_each, read_pairing
from robustdesign.controllers.design.model import (
    ModelTable,
    controlled_part,
    design_models,
    require_invertible,
)
from robustdesign.controllers.design.plant_properties import all_poles, require_stable
from robustdesign.controllers.design.row_rules import (
    Rule,
    best_pairing,
    has_stable_inverse,
    missing_dynamics,
    rules_of,
    split_rows,
)
from robustdesign.controllers.family import ContinuousFamily, ControllerTable, Values
from robustdesign.controllers.parameters import Suggestion, require_positive, resolve_parameters
from robustdesign.controllers.pid.elements import PID_FORM, Pid, pid_settings
from robustdesign.numerics import stacks
from robustdesign.plants.assembly import plant_from_matrices
from robustdesign.plants.formulas.expression import read_expression
from robustdesign.plants.plant import Plant
from robustdesign.systems.state_space import LinearSystem, block_diagonal, hstack
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

_METHOD = "inverted decoupling"
# The integral time over the time of the measurement filter (Åström and Hägglund, 2006).
_FILTER_RATIO = 20.0
_SLOWNESS = (1.0, 3.0, 0.3, 10.0)
# Elements that end as PID blocks need only a rough model of a large plant.
_MODEL_ERROR = 1e-2


class DecouplingTable(ControllerTable):
    """The keys of inverted decoupling; all are optional."""

    pairing: Any = "auto"
    shapes: Several[Shape] | None = None
    reduction: Literal["pid", "none"] = "pid"
    feedforward: bool = False
    measurement_filter: bool = False
    input_dynamics: Several[Any] | None = None
    model: ModelTable | None = None


class DecouplingFamily(ContinuousFamily):
    """Each input answers one error, and the other inputs' effect on that output."""

    table_type = DecouplingTable

    def __init__(self, table: DecouplingTable, plant: Plant) -> None:
        super().__init__(table, plant)
        require_invertible(plant, table.model, _METHOD)
        self.table = table
        models = design_models(controlled_part(plant), table.model, _MODEL_ERROR, table.feedforward)
        self.design_on(models, self._prepare)

    def _prepare(self, plant: Plant) -> None:
        table = self.table
        self.model = plant = _minimum_phase(plant) if self.basis.note else plant
        if table.feedforward and not plant.disturbances:
            raise InputError("needs a measured disturbance; give the plant a Gd", "feedforward")
        loads = plant.Gd if table.feedforward else plant.G[:, :0]
        whole = plant.G.beside(loads)
        if not all(g.is_single for row in whole.rows for g in row):
            raise InputError(
                f"{_METHOD} needs each element to be one rational function times one delay; "
                'use type = "imc"',
                "type",
            )
        require_stable(all_poles(whole), _METHOD)
        self.extra = self._read_dynamics()
        model = plant.G if self.extra is None else plant.G @ self.extra
        pairs = self._configuration(model)
        self.invertible = has_stable_inverse(split_rows(model, pairs)[1])
        if self.invertible is False:
            raise InputError(
                "the determinant of the plant is zero, or has a zero that is not in the left half "
                f"plane, which {_METHOD} would turn into an unstable pole; "
                'use type = "imc" or "pid"',
                "type",
            )
        self.reduce, self._spoilt = table.reduction == "pid", False
        self._make_loops(model, loads, pairs)
        if self.reduce and self._elements_run_away():
            # The ideal elements serve instead, unless the user has asked for the reduced ones.
            self.reduce = False
            self._make_loops(model, loads, pairs)
            self._spoilt = not self._elements_run_away()
            if not self._spoilt or "reduction" in table.model_fields_set:
                self.reduce = True
                self._make_loops(model, loads, pairs)
        self.parameters = resolve_parameters(table.parameters, self._suggested)
        require_positive(self.parameters, self._suggested)

    def _make_loops(
        self, model: TransferMatrix, loads: TransferMatrix, pairs: dict[int, int]
    ) -> None:
        shapes: Sequence[Shape | None] = self.table.shapes or [None]
        self.loops = []
        for i, shape in enumerate(one_for_each(shapes, len(self.model.outputs), "shapes")):
            with at("shapes", i):
                rows = model.rows[i], loads.rows[i]
                self.loops.append(DecoupledLoop(str(i + 1), *rows, pairs[i], shape, self.reduce))
        self._suggested = self._suggestions()

    def _elements_run_away(self) -> bool:
        """Whether the loop that the elements form among the inputs is unstable by itself."""
        return runs_away(self.loops, self.guesses()[0])

    def _read_dynamics(self) -> TransferMatrix | None:
        if self.table.input_dynamics is None:
            return None
        elements = []
        listed = one_for_each(self.table.input_dynamics, len(self.model.outputs), "input_dynamics")
        for j, value in enumerate(listed):
            with at("input_dynamics", j):
                g = read_expression(value).bind()
                proper = g.is_single and g.relative_degree >= 0 and g.delay >= 0
                if g.is_zero or not proper or (g.poles.real >= 0).any():
                    raise InputError("must be stable, proper and not zero, with at most one delay")
                elements.append(g)
        return TransferMatrix.diagonal(elements)

    def _configuration(self, model: TransferMatrix) -> dict[int, int]:
        """Return the input in the direct path of each output, or say why there is none."""
        rules = rules_of(model)
        stated = read_pairing(self.table.pairing, self.model)
        if stated is not None and len(stated) < len(self.model.outputs):
            raise InputError("must name an input for every output", "pairing")
        best = best_pairing(model, rules)
        pairs = stated or best
        faults = [fault for rule in rules for fault in self._faults(rule, pairs)]
        if not faults:
            return pairs
        cause = "this pairing is not realisable" if stated else "no configuration is realisable"
        missing = missing_dynamics(rules, pairs)
        if stated and missing_dynamics(rules, best) is not None and missing is None:
            remedy = 'use pairing = "auto"'
        elif missing is None:
            remedy = (
                'no dynamics at the inputs can mend that, so simplify model.G, or use type = "imc"'
            )
        else:
            verb = "add" if self.extra is None else "multiply the stated ones by"
            remedy = f"{verb} input_dynamics = {json.dumps(missing)}"
        raise InputError(f"{cause}: {'; '.join(faults[:3])}; {remedy}", "pairing")

    def _faults(self, rule: Rule, pairs: dict[int, int]) -> list[str]:
        inputs, faults = self.model.inputs, []
        for i, amounts in enumerate(rule.amounts):
            own, least = amounts[pairs[i]], amounts.argmin()
            start = f"{self.model.outputs[i]!r} is paired with {inputs[pairs[i]]!r}"
            if np.isinf(own):
                return [f"{start}, which does not move it"] * (rule.name == "delay")
            if own * (1 - 1e-13) > amounts[least]:
                faults.append(
                    f"{start}, whose {rule.name} is {own:g}, but that of {inputs[least]!r} is "
                    f"{amounts[least]:g}"
                )
        return faults

    def _suggestions(self) -> dict[str, Suggestion]:
        suggested = {name: s for loop in self.loops for name, s in loop.suggestions().items()}
        if self.table.measurement_filter:
            optional = {
                f"tf{loop.label}": Suggestion.around(loop.typical / _FILTER_RATIO, "time")
                for loop in self.loops
            }
            optional["n"] = Suggestion(_FILTER_RATIO, 2.0, 100.0)
            typed = {name.casefold() for name in self.table.parameters}
            suggested |= {name: s for name, s in optional.items() if name in typed}
        return suggested

    def guesses(self) -> list[dict[str, float]]:
        """Return loops of several speeds, in proportion to the dead time of each."""
        powers = {"time": 1, "rad/time": -1, "": 0}
        return [
            {name: s.scale * slowness ** powers[s.unit] for name, s in self._suggested.items()}
            for slowness in self.slowness(_SLOWNESS)
        ]

    def _filter_time(self, loop: DecoupledLoop, elements: LoopElements, values: Values) -> float:
        ratio = values.get("n", _FILTER_RATIO)
        return values.get(f"tf{loop.label}", elements.integral_time / ratio)

    def gains(self, values: Values, s: ComplexArray) -> Gains:
        """Solve the loop of the elements at each point."""
        size, table = len(self.loops), self.table
        loop_matrix = np.zeros((size, size, len(s)), complex)
        drive = np.zeros(
            (size, size + table.feedforward * len(self.plant.disturbances), len(s)), complex
        )
        times = np.zeros((size, 1))
        for i, loop in enumerate(self.loops):
            elements = loop.elements(values)
            drive[i, i] = direct = elements.direct.at(s)
            loop_matrix[i, loop.input] = 1
            for j, element in elements.cross.items():
                loop_matrix[i, j] = -direct * element.at(s)
            for j, element in elements.feedforward.items():
                drive[i, size + j] = direct * element.at(s)
            times[i] = self._filter_time(loop, elements, values)
        whole = stacks.solve(loop_matrix, drive)
        if self.extra is not None:
            whole = whole * self.extra.at(s).diagonal().T[:, None]
        on_error, feedforward = whole[:, :size], whole[:, size:] if table.feedforward else None
        if not table.measurement_filter:
            return Gains(on_error, None, feedforward)
        return Gains(on_error / (1 + times * s * (1 + times * s / 2)), on_error, feedforward)

    def design(self, values: Values) -> Controller:
        """Connect the elements as they get commissioned."""
        return Controller(
            self._connected(values, tracking=False),
            len(self.loops),
            settings=self._settings(values),
            form=self._formula(),
            notes=self._notes(),
        )

    def antiwindup(self, values: Values) -> LinearSystem:
        """Give each PI its own back-calculation, and the cross elements the applied inputs."""
        return self.sampled_tracking(self.on_all_outputs(self._connected(values, tracking=True)))

    def _connected(self, values: Values, tracking: bool) -> LinearSystem:
        """Return the system from r, y and d; if `tracking`, from applied less commanded u too."""
        size, n_loads = len(self.loops), len(self.plant.disturbances)
        ends = np.cumsum([size, size, n_loads, size])
        r, y, d, excess, u = (part[:, None] for part in np.split(np.eye(ends[-1] + size), ends))
        rows = {}
        for i, loop in enumerate(self.loops):
            elements = loop.elements(values)
            measured = LinearSystem.identity(1)
            if self.table.measurement_filter:
                time = self._filter_time(loop, elements, values)
                lag = Transfer.from_polynomials([1.0], [time**2 / 2, time, 1.0])
                measured = DecouplerElement(lag, 0.0).realize()
            paths = [(LinearSystem.identity(1), r[i]), (measured, -y[i])]
            paths += [(g.realize(), u[j] + excess[j]) for j, g in elements.cross.items()]
            paths += [(g.realize(), d[j]) for j, g in elements.feedforward.items()]
            error = hstack([path for path, _ in paths]) @ np.vstack([signal for _, signal in paths])
            direct = elements.direct.realize()
            if tracking:
                # Tracking passes through the input's own delay, so it must be slower than that.
                wait = self.extra[loop.input, loop.input].delay if self.extra else 0.0
                direct = back_calculation(
                    direct, self.tracking_time or max(elements.integral_time, 3 * wait)
                )
                error = np.eye(2)[:, :1] @ error + np.eye(2)[:, 1:] @ excess[loop.input]
            rows[loop.input] = direct @ error
        spread = np.tile(np.eye(ends[-1] + size), (size, 1))
        system = (block_diagonal([rows[j] for j in range(size)]) @ spread).looped(u[:, 0].T)
        system = system[:, : ends[3 if tracking else 2]]
        return (system if self.extra is None else self.extra.realize() @ system).balanced()

    def _settings(self, values: Values) -> Settings:
        settings: Settings = {}
        for loop in self.loops:
            n, elements = loop.label, loop.elements(values)
            k, z = loop.gain_and_zero(values)
            settings |= {f"k{n}": k} | ({f"z{n}": z} if z else {})
            if self.table.measurement_filter:
                settings[f"tf{n}"] = self._filter_time(loop, elements, values)
            named = {f"{n}_{loop.input + 1}": elements.direct}
            named |= {f"{n}_{j + 1}": element for j, element in elements.cross.items()}
            named |= {f"{n}_d{j + 1}": element for j, element in elements.feedforward.items()}
            for label, (shape, delay) in named.items():
                if isinstance(shape, Pid):
                    found = pid_settings(label, *shape)
                    settings |= {name: value for name, value in found.items() if value}
                else:
                    settings[f"numerator{label}"] = shape.numerator.tolist()
                    settings[f"denominator{label}"] = shape.denominator.tolist()
                if delay:
                    settings[f"delay{label}"] = delay
        return settings

    def _formula(self) -> str:
        laws = []
        measured = "y{0}/(1 + tf{0} s + (tf{0} s)^2/2)" if self.table.measurement_filter else "y{0}"
        for loop in self.loops:
            n, j = loop.label, loop.input + 1
            terms = [f"r{n} - {measured.format(n)}"]
            terms += [f"K{n}_{k + 1} u{k + 1}" for k in loop.cross]
            terms += [f"K{n}_d{k + 1} d{k + 1}" for k in loop.loads]
            laws.append(f"u{j} = K{n}_{j} ({' + '.join(terms)}), for {loop.formula()}")
        if self.reduce:
            laws.append(f"each K = {PID_FORM}" + ", behind its delay" * self.has_delays())
        if self.extra is not None:
            laws.append("each u then passes through its input_dynamics")
        return "; ".join(laws)

    def _notes(self) -> tuple[str, ...]:
        plant = self.model
        paths = "; ".join(
            f"{output} by {plant.inputs[loop.input]}"
            for output, loop in zip(plant.outputs, self.loops, strict=True)
        )
        notes = [f"Direct paths: {paths}."]
        notes += [
            f"The ideal feedforward from {plant.disturbances[j]} to {output} is not realisable, "
            "so its prediction is dropped, its unstable poles are mirrored, or a lag is added."
            for output, loop in zip(plant.outputs, self.loops, strict=True)
            for j in loop.approximated
        ]
        if self._spoilt:
            remedy = 'Use reduction = "none".' if self.reduce else "So the ideal elements are kept."
            notes.append(
                "Reduced to PID blocks, the cross elements form an unstable loop among the inputs, "
                f"which no tuning mends. {remedy}"
            )
        if self.invertible is None:
            notes.append(
                "At high frequency the cross paths are as strong as the direct ones, so exact "
                "decoupling may be unstable."
            )
        return tuple(notes)

    def explain_instability(self) -> tuple[str, ...]:
        """Point to the reduction, which is the one approximation in the method."""
        notes = super().explain_instability()
        if self.reduce and not self._spoilt:
            hint = 'The elements are reduced to PID blocks; reduction = "none" decouples exactly.'
            return (*notes, hint)
        return notes

    def stabilizes(self, values: Values) -> bool | None:
        """Spare the tuner the search, where the reduction has made the elements unstable."""
        return False if self.reduce and self._spoilt and runs_away(self.loops, values) else None

    def has_delays(self) -> bool:
        """Say whether the controller itself holds a delay."""
        extra = [g for row in self.extra.rows for g in row] if self.extra else []
        return any(g.delay for g in extra) or any(loop.has_delays for loop in self.loops)


def _minimum_phase(plant: Plant) -> Plant:
    """Mirror the elements' zeros into the left half plane, and keep their gains.

    Reduction scatters zeros at high frequency, for which no pairing would obey the rules.
    """

    def mirrored(element: Transfer) -> Transfer:
        if element.is_zero or not element.is_single:
            return element
        zeros = element.zeros[element.zeros.real > 0]
        return element * Transfer.from_roots((-1.0) ** len(zeros), -zeros.conj(), zeros)

    g = TransferMatrix(map(mirrored, row) for row in plant.G.rows)
    names: dict[str, Any] = {"inputs": plant.inputs, "outputs": plant.outputs}
    if plant.disturbances:
        names |= {"Gd": plant.Gd, "disturbances": plant.disturbances}
    return plant_from_matrices(g, **names)
