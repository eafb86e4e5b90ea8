"""The plant ``y = G u + Gd d``, with its signal names and uncertain parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name
from robustdesign.common.tables import to_number
from robustdesign.numerics.spectra import not_stable
from robustdesign.plants.formulas.expression import ExpressionMatrix, Values, with_hidden_modes
from robustdesign.plants.formulas.state_equations import UncertainStateSpace
from robustdesign.plants.lft.affine import AffineLft
from robustdesign.plants.lft.normalized import ParameterLft, normalize
from robustdesign.plants.lft.pull_out import PlacedFormula, pull_out
from robustdesign.plants.lft.state_matrices import pull_out_state_space
from robustdesign.plants.nonlinear.model import NonlinearModel
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.systems.measured.frequency_data import FrequencyData
from robustdesign.systems.measured.system import MeasuredSystem, OpenLoop
from robustdesign.systems.realization.layouts import check_realizable
from robustdesign.systems.state_space import LinearSystem, hstack
from robustdesign.systems.transfer_matrix import TransferMatrix


@dataclass(frozen=True, eq=False)
class PlantModel:
    """G and Gd as the user gave them.

    Attributes
    ----------
    g, gd : ExpressionMatrix
    equations : UncertainStateSpace or None
        A state space with parameters. Then `g` and `gd` are its columns at one set of values.
    """

    g: ExpressionMatrix
    gd: ExpressionMatrix | None
    equations: UncertainStateSpace | None = None

    @classmethod
    def of(
        cls, system: LinearSystem, disturbances: int, equations: UncertainStateSpace | None = None
    ) -> PlantModel:
        """Take the last inputs of a state space as disturbances."""
        m = system.n_inputs - disturbances
        if m < 1:
            raise InputError(
                f"the system has {system.n_inputs} inputs, which leaves none to manipulate",
                "disturbances",
            )
        gd = ExpressionMatrix(system[:, m:], system.dt) if disturbances else None
        return cls(ExpressionMatrix(system[:, :m], system.dt), gd, equations)

    def at(self, values: Values) -> PlantModel:
        """Return the model whose `g` and `gd` hold for these values."""
        if self.equations is None:
            return self
        count = self.gd.shape[1] if self.gd else 0
        return PlantModel.of(self.equations.realize(values), count, self.equations)

    def _parts(self) -> dict[str, ExpressionMatrix]:
        return {"G": self.g} if self.gd is None else {"G": self.g, "Gd": self.gd}

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that appear."""
        if self.equations is not None:
            return self.equations.names
        return tuple(dict.fromkeys(name for part in self._parts().values() for name in part.names))

    @property
    def hidden(self) -> tuple[complex, ...]:
        """The hidden modes, not stable, of the state-space objects in G."""
        return self.g.hidden

    def elements(self) -> Iterator[PlacedFormula]:
        """Yield every element of ``[G, Gd]``."""
        offset = 0
        for key, part in self._parts().items():
            for i, j in np.ndindex(part.shape):
                yield PlacedFormula(i, offset + j, part[i, j].tree, (key, *part.place(i, j)))
            offset += part.shape[1]

    def state_space(self) -> LinearSystem | None:
        """Return ``[G, Gd]`` if the two are columns of one state space."""
        g, gd = self.g.source, self.gd.source if self.gd else None
        if not isinstance(g, LinearSystem) or gd is None:
            return g if isinstance(g, LinearSystem) else None
        if not isinstance(gd, LinearSystem):
            return None
        m, k = g.n_inputs, gd.n_inputs
        shared = [(g.a, gd.a), (g.c, gd.c), (g.delays, gd.delays)]
        shared += [(g.b[:, m:], gd.b[:, k:]), (g.d[:, m:], gd.d[:, k:])]
        if not all(np.array_equal(*pair) for pair in shared):
            return None
        return replace(g, b=np.hstack([g.b[:, :m], gd.b]), d=np.hstack([g.d[:, :m], gd.d]))

    def realize(self, values: Values) -> LinearSystem:
        """Realise ``[G, Gd]`` with one state for each pole that the two share."""
        if self.equations is not None:
            return self.equations.realize(values)
        if (whole := self.state_space()) is not None:
            return whole
        if self.gd is None:
            with at("G"):
                return self.g.realize(values)
        if any(isinstance(part.source, LinearSystem) for part in self._parts().values()):
            apart = []
            for key, part in self._parts().items():
                with at(key):
                    apart.append(part.realize(values))
            if not all(not_stable(system.poles(), system.dt).any() for system in apart):
                return hstack(apart)
        bound = []
        for key, part in self._parts().items():
            with at(key):
                bound.append(part.bind(values))
            for i, j in np.ndindex(part.shape):
                with at(key, *part.place(i, j)):
                    check_realizable(bound[-1][i, j], part.dt)
        return with_hidden_modes(bound[0].beside(bound[1]).realize(), self.hidden)

    def pull_out(self, parameters: Mapping[str, UncertainParameter]) -> AffineLft:
        """Return the LFT in `parameters`, which are all that the model names."""
        if self.equations is not None:
            return pull_out_state_space(self.equations, parameters)
        nominal = self.realize({name: parameter.nominal for name, parameter in parameters.items()})
        affine = pull_out(list(self.elements()), parameters, nominal)
        return replace(affine, system=with_hidden_modes(affine.system, self.hidden))


@dataclass(frozen=True, eq=False, repr=False)
class Plant:
    """A linear plant, ``y = G u + Gd d``.

    Attributes
    ----------
    system : LinearSystem
        The nominal plant ``[u, d] -> y``, minimal over G and Gd together. A plant that came as a
        state space keeps its hidden modes.
    inputs, outputs, disturbances : tuple of str
    model : PlantModel
        The formulas.
    values : dict
        The value that each name in the formulas has in `system`.
    parameters : dict
        Those that are uncertain.
    nonlinear : NonlinearModel or None
        The model that `system` linearises.
    measured : tuple of str
        The outputs that controllers see, but that have no set point and no score.
    data : FrequencyData or None
        The measured ``u -> y``, if the formulas of G are only a model fitted to it.
    notes : tuple of str
        What a reader of the results should know about the way that the model was read.
    """

    system: LinearSystem
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    model: PlantModel
    values: dict[str, float]
    parameters: dict[str, UncertainParameter]
    nonlinear: NonlinearModel | None = None
    measured: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    data: FrequencyData | None = None

    @property
    def controlled(self) -> tuple[int, ...]:
        """The positions of the outputs that have a set point: all but the `measured` ones."""
        return tuple(k for k, name in enumerate(self.outputs) if name not in self.measured)

    @property
    def is_state_space(self) -> bool:
        """Whether G came as a state space, and not as a formula for each element."""
        return not isinstance(self.model.g.source, tuple)

    @property
    def dt(self) -> float:
        """The sample time of a discrete plant, else 0."""
        return self.system.dt

    @cached_property
    def loop(self) -> LinearSystem:
        """The nominal ``u -> y``, without the modes that only a separate Gd has."""
        if not self.disturbances:
            return self.system
        return self.model.g.realize(self.values)

    @cached_property
    def open_loop(self) -> OpenLoop:
        """What a verdict on ``u -> y`` rests on: `loop`, or the measured response."""
        return self.loop if self.data is None else MeasuredSystem(self.data, self.loop)

    @cached_property
    def G(self) -> TransferMatrix:
        """The nominal ``u -> y``, by element."""
        return self.model.g.bind(self.values)

    @cached_property
    def Gd(self) -> TransferMatrix:
        """The nominal ``d -> y``, by element; it has no columns if there is no disturbance."""
        if self.model.gd is None:
            return TransferMatrix([()] * len(self.outputs), self.dt)
        return self.model.gd.bind(self.values)

    @cached_property
    def lft(self) -> ParameterLft:
        """The plant with its uncertain parameters pulled out."""
        if not self.parameters:
            return normalize(AffineLft(self.system), {})
        return normalize(self.model.pull_out(self.parameters), self.parameters)

    def with_parameters(self, values: Mapping[str, float]) -> Plant:
        """Return the plant with these values, and the others nominal. It has no uncertain ones."""
        if not values and not self.parameters:
            return self
        fixed = dict(self.values)
        for name, value in values.items():
            key = find_name(name, self.values, "parameter")
            with at(key):
                fixed[key] = to_number(value)
        model = self.model.at(fixed)
        system = model.state_space() or model.realize(fixed)
        return replace(self, system=system, model=model, values=fixed, parameters={})

    def __repr__(self) -> str:
        sources = ", ".join(self.inputs + self.disturbances)
        return f"Plant({sources} -> {', '.join(self.outputs)}; {self.system.n_states} states)"
