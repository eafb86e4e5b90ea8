"""``type = "smith_predictor"``: the filtered Smith predictor (Normey-Rico and Camacho, 2009).

Write each row of the plant as ``exp(-L s) G``, with L its least dead time. A PID C acts on a
prediction of the output as it would be without that dead time::

    u = C (r - F y - S u),   S = (1 - F exp(-L s)) G

With a perfect model the prediction is ``G u``, so C is tuned as for G, and the set-point response
is that loop's, L later. The filter ``F = N(s)/(lambda s + 1)^n`` leaves this response alone, and
trades the rejection of loads against robustness. For a stable row it is ``1/(lambda s + 1)``.
Otherwise N makes ``1 - F exp(-L s)`` vanish at each integrator and unstable pole, and once more at
0. Then S is stable, and a load at the input leaves no offset. `design.unstable_modes` realises S
with stable modes only.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.controllers.antiwindup import back_calculation
from robustdesign.controllers.controller import Controller, Gains
from robustdesign.controllers.design.model import ModelTable, controlled_part, design_models
from robustdesign.controllers.design.plant_properties import as_sampled, time_range
from robustdesign.controllers.design.unstable_modes import (
    HermiteInterpolation,
    quotient,
    stable_difference,
    unstable_modes,
)
from robustdesign.controllers.family import (
    ContinuousFamily,
    ControllerFamily,
    PidLoop,
    Recent,
    Values,
)
from robustdesign.controllers.parameters import Suggestion, require_positive, resolve_parameters
from robustdesign.controllers.pid.family import PidFamily, PidTable
from robustdesign.numerics import stacks
from robustdesign.plants.assembly import plant_from_matrices
from robustdesign.plants.plant import Plant
from robustdesign.systems.state_space import LinearSystem, block_diagonal, hstack, vstack
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix


class SmithTable(PidTable):
    """The keys of the primary PID, and the model that predicts, if it is not the plant."""

    model: ModelTable | None = None


class _Row:
    """The prediction of one output, from its row of the model."""

    def __init__(self, elements: tuple[Transfer, ...]) -> None:
        self.delay = min((g.delay for g in elements if not g.is_zero), default=0.0)
        self.fast = TransferMatrix([[_shifted(g, -self.delay) for g in elements]])
        self.modes = unstable_modes(elements)
        self._nodes = HermiteInterpolation(np.append(0.0, self.modes))
        # The terms that are equally late share their states.
        waits = sorted({term.delay for g in self.fast.rows[0] for term in g.terms}) or [0.0]
        self._parts = [(wait, _terms_at(self.fast, wait).realize()) for wait in waits]
        growth = np.abs(self.modes).max(initial=0)
        # The time scale of the primary loop, which must outrun an unstable pole.
        self.pace = self.delay or time_range(self.fast)[0] / 10
        self.pace = min(self.pace, 0.2 / growth) if growth else self.pace

    def filter(self, time: float) -> tuple[RealArray, RealArray]:
        """Return the numerator and the denominator of F, in rising powers."""
        return self._nodes.lead_lag(time, 1, self.delay)

    def predictor(self, time: float) -> LinearSystem:
        """Return S."""
        smoothing = quotient(*self.filter(time))
        first, *others = (
            LinearSystem.delay(wait) @ stable_difference(part, smoothing @ part, [self.delay])
            for wait, part in self._parts
        )
        return sum(others, first)


class SmithFamily(ContinuousFamily):
    """A PID, decentralised or full, behind a filtered prediction of each output."""

    table_type = SmithTable

    def __init__(self, table: SmithTable, plant: Plant) -> None:
        super().__init__(table, plant)
        self.table = table
        self.design_on(design_models(controlled_part(plant), table.model), self._prepare)

    def _prepare(self, model: Plant) -> None:
        table, matrix = self.table, as_sampled(model.G, self.dt)
        if any(len(g.divisor) > 1 for row in matrix.rows for g in row):
            raise InputError(
                "a Smith predictor needs dead times in series with the plant, but this one has a "
                "delay in a denominator; give a simpler model.G",
                "type",
            )
        self.rows = [_Row(row) for row in matrix.rows]
        filters = {k: v for k, v in table.parameters.items() if k.casefold().startswith("lambda")}
        gains = {k: v for k, v in table.parameters.items() if k not in filters}
        # Half the pace as a dead time makes the PID's own rules aim at a loop of that pace.
        paced = ([_shifted(g, row.pace / 2) for g in row.fast.rows[0]] for row in self.rows)
        stand_in = plant_from_matrices(
            TransferMatrix(paced), inputs=model.inputs, outputs=model.outputs
        )
        lags = max((len(t.poles) for row in matrix.rows for g in row for t in g.terms), default=0)
        named = any(name.casefold().startswith(("kp", "ki", "ti", "kd", "td")) for name in gains)
        terms = table.terms or (None if named or lags > 1 else ["PI"])
        keys = {"parameters": gains, "terms": terms, "sample_time": None}
        self.primary = PidFamily(table.model_copy(update=keys), stand_in)

        typed = {name.casefold() for name in filters}
        shared = "lambda" in typed or (len(self.rows) == 1 and not typed)
        self._lambdas = ["lambda" if shared else f"lambda{k + 1}" for k in range(len(self.rows))]
        self._typical = {
            name: (row.delay or row.pace) * (1.0 if len(row.modes) else 0.5)
            for name, row in zip(self._lambdas, self.rows, strict=True)
        }
        suggested = {name: Suggestion.around(t, "time") for name, t in self._typical.items()}
        self.parameters = self.primary.parameters | resolve_parameters(filters, suggested)
        require_positive(self.parameters, suggested)
        self._predictors: Recent[LinearSystem] = Recent(8 * len(self.rows))

    @property
    def pid_loops(self) -> tuple[PidLoop, ...]:
        """The loops of the primary controller."""
        return self.primary.pid_loops

    @property
    def predictor_delays(self) -> dict[str, float]:
        """The least dead time of each row."""
        several = len(self.rows) > 1
        return {f"delay{str(k + 1) * several}": row.delay for k, row in enumerate(self.rows)}

    def inner_loops(self, plant: Plant) -> dict[str, ControllerFamily]:
        """Return the primary loop, around the model without its dead times."""
        fast = TransferMatrix(row.fast.rows[0] for row in self.rows)
        names = self.primary.plant
        primary = copy(self.primary)
        primary.plant = plant_from_matrices(fast, inputs=names.inputs, outputs=names.outputs)
        return {"in the primary loop, around the predictor": primary}

    def parameter_groups(self) -> list[list[str]]:
        """Return the primary controller's groups, then the filters' times."""
        return [*self.primary.parameter_groups(), list(self._typical)]

    def guesses(self) -> list[dict[str, float]]:
        """Return primary loops of several speeds, from as fast as the dead time is long."""
        return [guess | self._typical for guess in self.primary.guesses()]

    def has_delays(self) -> bool:
        """Say whether the controller itself holds a delay."""
        return any(row.delay or g.delay for row in self.rows for g in row.fast.rows[0])

    def _predictor(self, k: int, values: Values) -> LinearSystem:
        time = values[self._lambdas[k]]
        if not time > 0:
            raise InputError("must be greater than 0", "parameters", self._lambdas[k])
        return self._predictors.get((k, time), self.rows[k].predictor, time)

    def gains(self, values: Values, s: ComplexArray) -> Gains:
        """Evaluate ``(I + C S)^-1 C``, on r and behind the filters on y."""
        on_y, on_r, _ = self.primary.gains(values, s)
        filters, predictors = [], []
        for k, row in enumerate(self.rows):
            above, below = (np.polyval(p[::-1], s) for p in row.filter(values[self._lambdas[k]]))
            filters.append(above / below)
            if len(row.modes):
                predictors.append(self._predictor(k, values).at(s)[0])
            else:
                # 1 - F exp(-L s), in a form that stays accurate near s = 0.
                rest = values[self._lambdas[k]] * s - np.expm1(-row.delay * s)
                predictors.append(row.fast.at(s)[0] * rest / below)
        around = np.eye(len(on_y))[:, :, None] + stacks.product(on_y, np.array(predictors))
        feedback = stacks.solve(around, on_y * np.array(filters))
        return Gains(feedback, stacks.solve(around, on_y if on_r is None else on_r))

    def design(self, values: Values) -> Controller:
        """Connect the primary controller, the filters and the predictors."""
        primary = self.primary.design(values)
        settings = primary.settings | self.predictor_delays
        for k, row in enumerate(self.rows):
            label = str(k + 1) * (len(self.rows) > 1)
            if len(row.modes):
                settings[f"lead{label}"] = row.filter(values[self._lambdas[k]])[0][1:-1].tolist()
        lead = " (1 + lead s + ...)" * any(len(row.modes) for row in self.rows)
        form = (
            f"{primary.form}, with y replaced by F y + (1 - F exp(-delay s)) G u; G is the model "
            f"without its delay, and F ={lead or ' 1'}/(lambda s + 1){'^n' * bool(lead)}"
        )
        notes = primary.notes
        if not self.has_delays():
            notes += ("The model has no dead time, so the predictor only filters the outputs.",)
        if self.dt:
            notes += ("The predictor's delay includes the half sample by which the hold lags.",)
        system = self._connected(primary, values, tracking=False)
        return replace(primary, system=system, settings=settings, form=form, notes=notes)

    def antiwindup(self, values: Values) -> LinearSystem:
        """Give the PID its back-calculation, and the predictors the applied input."""
        system = self._connected(self.primary.design(values), values, tracking=True)
        return self.sampled_tracking(self.on_all_outputs(system))

    def _connected(self, primary: Controller, values: Values, tracking: bool) -> LinearSystem:
        """Return the system from r, y and d; if `tracking`, from applied less commanded u too."""
        n, m = len(self.rows), len(self.plant.inputs)
        ends = np.cumsum([n, n, len(self.plant.disturbances), m])
        r, y, _, excess, u = np.split(np.eye(ends[-1] + m), ends)
        times = [values[name] for name in self._lambdas]
        predictors = vstack([self._predictor(k, values) for k in range(n)])
        filters = [quotient(*row.filter(t)) for row, t in zip(self.rows, times, strict=True)]
        driven = primary.lead.into_inputs(predictors[:, np.r_[:m, :m]])
        if driven is None:
            raise InputError(
                "the plant does not roll off, so the derivative needs a filter", "derivative_filter"
            )
        predicted = hstack([block_diagonal(filters), driven]) @ np.vstack([y, u, excess])
        pid = primary.system
        pid = back_calculation(pid, self.tracking_time) if tracking else pid
        # The PID's inputs are r, the prediction, and for its anti-windup the excess.
        place = np.eye(pid.n_inputs)
        given = place[:, :n] @ r + place[:, 2 * n :] @ excess[: pid.n_inputs - 2 * n]
        system = (pid @ (place[:, n : 2 * n] @ predicted + given)).looped(u.T)
        return system[:, : ends[3 if tracking else 2]].balanced()


def _shifted(element: Transfer, time: float) -> Transfer:
    """Return the element later by `time`, or earlier if that is negative."""
    return Transfer(tuple(replace(term, delay=term.delay + time) for term in element.terms))


def _terms_at(row: TransferMatrix, delay: float) -> TransferMatrix:
    """Return the terms of a row that have this delay, without it."""
    chosen = (Transfer(tuple(t for t in g.terms if t.delay == delay)) for g in row.rows[0])
    return TransferMatrix([[_shifted(g, -delay) for g in chosen]])
