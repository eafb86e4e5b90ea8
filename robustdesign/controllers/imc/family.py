"""``type = "imc"``: internal model control of a square plant (Morari and Zafiriou, 1989).

The plant is factored as ``G = P_A P_M``. The all-pass P_A holds the dead times and the zeros in the
right half plane, which no stable, causal controller can invert. The IMC controller inverts the
rest, behind a low-pass filter F whose time constants are the parameters::

    Q = P_M^-1 F,   K = Q (I - G Q)^-1,   T = G Q = P_A F

`inversion` finds the factors, `filter` completes F, and `feedback_form` realises K.
"""

from typing import Any, Literal

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.common.tables import PositiveCount, Several
from robustdesign.controllers.controller import Controller, Gains, Settings
from robustdesign.controllers.design.keys import one_for_each
from robustdesign.controllers.design.model import (
    ModelTable,
    controlled_part,
    design_models,
    require_invertible,
)
from robustdesign.controllers.design.plant_properties import leaky, time_range
from robustdesign.controllers.family import ContinuousFamily, ControllerTable, Recent, Values
from robustdesign.controllers.imc.as_pid import PidEquivalent
from robustdesign.controllers.imc.feedback_form import feedback_form
from robustdesign.controllers.imc.filter import HIGHEST_TYPE, FilterChannel, FilterColumn
from robustdesign.controllers.imc.inversion import Allpass, Inversion
from robustdesign.controllers.parameters import Suggestion, refuse_unused, resolve_parameters
from robustdesign.controllers.pid.elements import PID_FORM, Pid, pid_settings
from robustdesign.numerics import stacks
from robustdesign.plants.formulas.expression import Expression, read_expression
from robustdesign.plants.plant import Plant
from robustdesign.systems.state_space import LinearSystem, hstack

# The filter time constants of the starting points, in the lag that cannot be inverted.
_SLOWNESS = (1.0, 0.3, 3.0, 10.0, 0.1)


class ImcTable(ControllerTable):
    """The keys of an IMC controller; all are optional."""

    allpass: Allpass = "scalar"
    filter: Any = None
    filter_type: Several[PositiveCount] | None = None
    reduction: Literal["none", "pid"] = "none"
    model: ModelTable | None = None


class ImcFamily(ContinuousFamily):
    """``Q = G^-1 P_A F``, used in its feedback form ``K = Q (I - G Q)^-1``."""

    table_type = ImcTable

    def __init__(self, table: ImcTable, plant: Plant) -> None:
        super().__init__(table, plant)
        require_invertible(plant, table.model, "IMC")
        self.table = table
        self.design_on(design_models(controlled_part(plant), table.model), self._prepare)

    def _prepare(self, plant: Plant) -> None:
        self.model, table = plant, self.table
        self.equivalent: PidEquivalent | None = None
        if table.reduction == "none":
            self.inversion = Inversion.of(plant, table.allpass)
        elif len(plant.outputs) == 1 and plant.G[0, 0].is_single:
            self.inversion = Inversion.of_pade(plant.G, table.allpass, 1)
            self.equivalent = PidEquivalent(plant.G, self.inversion.factors)
        else:
            raise InputError(
                "the IMC-PID needs a single loop with one delay; for several loops use "
                'type = "pid" or "inverted_decoupling"',
                "reduction",
            )
        self._series = self.inversion.series(HIGHEST_TYPE + 1)
        self.channels = [
            FilterChannel(j, loop_type, self.inversion) for j, loop_type in enumerate(self._types())
        ]
        self.filters = self._read_filters()
        self._typical = self._typical_times()
        suggested = {
            name: Suggestion.around(time, "time" if table.filter is None else "")
            for name, time in self._typical.items()
        }
        self.parameters = resolve_parameters(table.parameters, suggested)
        exact = self.inversion.exact
        self._diagonal = exact and table.allpass == "scalar"
        # A delayed denominator could hide an unstable pole from the Padé model.
        plain = all(len(g.divisor) == 1 for row in plant.G.rows for g in row)
        perfect = exact or (self.inversion.model is not None and plain)
        self._sound = perfect and self.basis.exact and not (self.dt or self.plant.model.hidden)
        # With a delay, the realisation for an unstable plant is accurate but not exact.
        self._approximate = self.inversion.is_unstable and bool(self.inversion.delays.any())
        self._sound &= not self._approximate
        self._columns: Recent[FilterColumn] = Recent(8 * len(self.channels))
        self._grids: Recent[tuple[ComplexArray, ...]] = Recent(4)

    def _types(self) -> list[int]:
        needed, table = self.inversion.row_integrators, self.table
        if table.filter_type is None:
            # One more than the plant's own, so that a load at its input leaves no offset.
            types = [max(1, count + (table.filter is None)) for count in needed]
        else:
            types = one_for_each(table.filter_type, len(self.model.outputs), "filter_type")
        for name, loop_type, count in zip(self.model.outputs, types, needed, strict=True):
            if not count <= loop_type <= HIGHEST_TYPE:
                raise InputError(
                    f"must lie between the number of integrators in {name!r}, {count}, and "
                    f"{HIGHEST_TYPE}, but is {loop_type}",
                    "filter_type",
                )
        return types

    def _read_filters(self) -> list[Expression]:
        stated, names = self.table.filter, list(self.table.parameters)
        if stated is None:
            typed = {name.casefold() for name in names}
            shared = "lambda" in typed or (len(self.channels) == 1 and not typed)
            names = ["lambda" if shared else f"lambda{c.channel + 1}" for c in self.channels]
            return [
                read_expression(f"1/({name}*s + 1)^{channel.least_degree}", [name])
                for name, channel in zip(names, self.channels, strict=True)
            ]
        listed = list(stated) if isinstance(stated, list | tuple) else [stated]
        filters = []
        for j, value in enumerate(one_for_each(listed, len(self.model.outputs), "filter")):
            with at(*self._place(j)):
                filters.append(read_expression(value, names))
        refuse_unused(names, (expression.names for expression in filters))
        return filters

    def _place(self, channel: int) -> tuple[str | int, ...]:
        stated = self.table.filter
        several = isinstance(stated, list | tuple) and len(stated) > 1
        return ("filter", channel) if several else ("filter",)

    def _typical_times(self) -> dict[str, float]:
        """Take each parameter for a time constant, like the lag that stays in its channel."""
        shortest, longest = time_range(self.model.G)
        lags = np.maximum(-self._series[1].diagonal(), np.sqrt(shortest * longest) / 10)
        return {
            name: float(lag)
            for expression, lag in zip(self.filters, lags, strict=True)
            for name in expression.names
        }

    def guesses(self) -> list[dict[str, float]]:
        """Return filters of several speeds."""
        factors = self.slowness(_SLOWNESS)
        return [{name: x * time for name, time in self._typical.items()} for x in factors]

    def _filter(self, values: Values) -> list[FilterColumn]:
        return [
            self._columns.get((j, *(values[name] for name in f.names)), self._column, j, values)
            for j, f in enumerate(self.filters)
        ]

    def _column(self, channel: int, values: Values) -> FilterColumn:
        with at(*self._place(channel)):
            return self.channels[channel].column(self.filters[channel].bind(values))

    def _on_grid(self, s: ComplexArray, length: int) -> tuple[ComplexArray, ...]:
        return *self.inversion.at(s), s ** np.arange(length)[:, None]

    def gains(self, values: Values, s: ComplexArray) -> Gains:
        """Evaluate ``K = W N (D - G W N)^-1``, for the inverse W and the filter ``N D^-1``."""
        columns = self._filter(values)
        if self.equivalent is not None:
            return Gains(self._pid(columns).at(s)[None, None])
        if self._approximate:
            return self.design(values).at(s)
        size, length = len(columns), max(len(column.denominator) for column in columns)
        inverse, error, powers = self._grids.get((s.tobytes(), length), self._on_grid, s, length)
        # N, and D - N: its constant term is exactly 0, which keeps low frequencies accurate.
        polynomials = np.zeros((2, size, size, length))
        for j, column in enumerate(columns):
            polynomials[0, :, j, : len(column.denominator)] = column.numerator
            polynomials[1, j, j, : len(column.denominator)] = column.denominator
        polynomials[1] -= polynomials[0]
        if self._diagonal:
            above, rest = polynomials.diagonal(0, 1, 2).swapaxes(1, 2) @ powers
            return Gains(inverse * (above / (rest + error.diagonal().T * above)))
        above, rest = (polynomials.reshape(-1, length) @ powers).reshape(2, size, size, -1)
        below = rest.swapaxes(0, 1) + np.einsum("ikn,kjn->jin", error, above)
        top = np.einsum("ikn,kjn->jin", inverse, above)
        return Gains(stacks.solve(below, top).swapaxes(0, 1))

    def _pid(self, columns: list[FilterColumn]) -> Pid:
        assert self.equivalent is not None
        return self.equivalent.pid(columns[0], self._loop_types(columns)[0])

    def _loop_types(self, columns: list[FilterColumn]) -> list[int]:
        """Return the type of each loop, which a stated filter may raise by itself."""
        return [
            max(channel.loop_type, column.loop_type(channel.channel, self._series))
            for channel, column in zip(self.channels, columns, strict=True)
        ]

    def design(self, values: Values) -> Controller:
        """Realise the feedback form, without the integrators that the plant supplies."""
        columns = self._filter(values)
        settings = self._settings(columns)
        filters = ", ".join(expression.text for expression in self.filters)
        lead = "(I + lead s + ...) " if any(c.lead_degree for c in self.channels) else ""
        form = f"K = Q (I - G Q)^-1, Q = G^-1 P_A F, F = {lead}diag({filters})"
        if self.equivalent is None:
            feedback = feedback_form(self.inversion, columns, self._loop_types(columns))
            form = f"u = K (r - y), {form}"
        else:
            pid = self._pid(columns)
            feedback, settings = pid.realize(), settings | pid_settings("", *pid)
            form = f"u = ({PID_FORM}) (r - y), from {form}"
        return Controller.on_error(
            feedback,
            len(self.plant.disturbances),
            settings=settings,
            form=form,
            notes=self._notes(),
        )

    def _settings(self, columns: list[FilterColumn]) -> Settings:
        settings: Settings = {}
        zeros, delays = self.inversion.factors.zeros, self.inversion.delays
        if len(zeros) and self.inversion.exact:
            settings["rhp_zeros"] = zeros.real.tolist()
            if zeros.imag.any():
                settings["rhp_zeros_imag"] = zeros.imag.tolist()
        if delays.any():
            settings["delays"] = delays.tolist()
        for j, column in enumerate(columns):
            for i in np.flatnonzero(column.lead[:, 1:].any(axis=1)).tolist():
                label = "" if len(columns) == 1 else str(j + 1) if i == j else f"{i + 1}_{j + 1}"
                lead: RealArray = column.lead[i, 1:]
                settings[f"lead{label}"] = lead.item() if len(lead) == 1 else lead.tolist()
        return settings

    def _notes(self) -> tuple[str, ...]:
        if self._approximate:
            return (
                "The plant is unstable, so the dead time of the internal model is realised as a "
                "finite memory, whose modes are all stable. This form has no anti-windup.",
            )
        if self.inversion.exact or not len(self.model.loop.delays):
            return ()
        if self.equivalent is not None:
            return ("The PID is designed on a first-order Padé model, and analysed on the plant.",)
        inside = "has the exact delays" if self.inversion.model else "is that Padé model too"
        reason = "" if self.table.allpass == "inner" else "No stable, exact decoupler was found. "
        return (
            f"{reason}Q inverts a Padé model of the plant, less its inner factor. The internal "
            f"model {inside}; the analysis uses the exact ones.",
        )

    def has_delays(self) -> bool:
        """Say whether the controller itself holds a delay."""
        inversion = self.inversion
        return bool(inversion.delays.any() or len(inversion.adapter.delays) or inversion.model)

    @property
    def stable_by_construction(self) -> bool:
        """With the plant as its model, any stable filter of a high enough type stabilises."""
        return self._sound

    def stabilizes(self, values: Values) -> bool | None:
        """Trust the theory, unless the plant is so large that rounding may spoil the design."""
        if not self._sound or self.basis.large:
            return None
        try:
            self._filter(values)
        except InputError:
            return False
        return True

    def antiwindup(self, values: Values) -> LinearSystem:
        """With delays, drive the internal model by the applied input, so that Q acts alone."""
        if not self.has_delays() or self.inversion.is_unstable:
            return super().antiwindup(values)
        system = self.build(values).system
        time = self.tracking_time or max(
            float(column.denominator[1]) for column in self._filter(values)
        )
        model = leaky(self.model.G, time).realize()
        model = model.discretize(self.dt) if self.dt else model
        as_setpoint = np.eye(system.n_inputs)[:, self.plant.controlled]
        return system @ hstack([LinearSystem.identity(system.n_inputs), as_setpoint @ model])
