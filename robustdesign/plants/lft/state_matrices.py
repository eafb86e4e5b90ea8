"""The LFT of a state space whose matrices are rational in the parameters.

The parameters are pulled out of the constant matrix ``[A B -E; C D 0]``, which acts on
``[x; u; x']``, and the integrators are put back afterwards. So every state stays, and a parameter
that enters affinely is repeated as often as the rank of its matrix (Morton and McAfoos, 1985).

A parameter and its reciprocal are separate variables of Horner's scheme. A divisor that is a sum is
cleared instead: the row ``y = n(p) x / q(p)`` becomes the equation ``n(p) x - q(p) y = 0``, which
is solved for y afterwards. Rows and columns are both tried for that, and the smaller LFT is kept.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.numerics.elimination import plus_product
from robustdesign.numerics.roots import OUT_OF_RANGE
from robustdesign.plants.formulas.state_equations import Length, StateEquations, UncertainStateSpace
from robustdesign.plants.formulas.syntax import Node, delay_node
from robustdesign.plants.lft.affine import AffineLft, parameter_form
from robustdesign.plants.lft.fractional import Fractional
from robustdesign.plants.lft.horner import Arithmetic, best_order, horner_network
from robustdesign.plants.lft.multivariate import Multinomial, Quotient, over_common_denominator
from robustdesign.plants.lft.ranges import check_keeps_sign
from robustdesign.plants.lft.symbolic import Expander
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.systems.operations.descriptor import solve_descriptor, split_states
from robustdesign.systems.state_space import LinearSystem

_Parameters = Mapping[str, UncertainParameter]
_Entries = Mapping[tuple[int, int], Quotient]

# Effort only: a singular E that these points miss leaves mu with no bound below 1.
_DETERMINANT_SAMPLES = 64


def pull_out_state_space(model: UncertainStateSpace, parameters: _Parameters) -> AffineLft:
    """Build the LFT of a state space, with the dead times on its signals."""
    core = model.core
    form = (
        _equations_form(core, parameters)
        if isinstance(core, StateEquations)
        else Fractional.of(core)
    )
    if model.input_delays:
        with at("delays"):
            before, after = (
                Fractional.diagonal([_delay_form(length) for length in side])
                for side in (model.input_delays, model.output_delays)
            )
        form = after @ form @ before
    for left, right, parallel in model.rewirings:
        added = Fractional.of(parallel)
        matrices = form.matrices.wired(left, right) + added.matrices
        form = Fractional(matrices, form.labels + added.labels)
    affine = AffineLft.of(form, list(parameters), core.dt)
    if isinstance(core, LinearSystem):
        return replace(affine, system=replace(affine.system, removable=core.removable))
    return affine


def _delay_form(length: Length) -> Fractional:
    if not isinstance(length, Node):
        return Fractional.operator(float(length)) if length else Fractional.constant(1.0)
    factors = Expander().element(delay_node(length))[0].factors
    return Fractional.operator(factors[0][0]) if factors else Fractional.constant(1.0)


def _equations_form(equations: StateEquations, parameters: _Parameters) -> Fractional:
    matrices = equations.matrices
    n, (p, m) = matrices["A"].shape[0], matrices["D"].shape
    corners = {"A": (0, 0), "B": (0, n), "C": (n, 0), "D": (n, n), "E": (0, n + m)}
    numbers = np.zeros((n + p, n + m + n * ("E" in matrices)))
    entries = {}
    for key, matrix in matrices.items():
        (row, col), (rows, cols) = corners[key], matrix.shape
        numbers[row : row + rows, col : col + cols] = matrix.numbers
        for (i, j), node in matrix.formulas.items():
            with at(key, i, j):
                entries[row + i, col + j] = _read_quotient(node, parameters)
    form = _matrix_form(numbers, entries, parameters)
    if any(entry.below for entry in entries.values()):
        flipped = {(j, i): entry for (i, j), entry in entries.items()}
        by_columns = _matrix_form(numbers.T, flipped, parameters).transposed()
        form = min(form, by_columns, key=lambda candidate: len(candidate.labels))

    # The parameters' channels become the first inputs and outputs of the state space.
    links, drive, readout, nominal = form.matrices.matrices
    x, u, rate = slice(n), slice(n, n + m), slice(n + m, None)
    system = LinearSystem(
        nominal[x, x],
        np.hstack([readout[x], nominal[x, u]]),
        np.vstack([drive[:, x], nominal[n:, x]]),
        np.block([[links, drive[:, u]], [readout[n:], nominal[n:, u]]]),
    )
    if "E" in matrices:
        # E x' stands on the other side of the equations, so x' is fed in negated.
        with at("E"):
            _check_solvable(equations, parameters)
            rate_gain = -np.vstack([drive[:, rate], np.zeros((p, n))])
            system = solve_descriptor(nominal[x, rate], system, rate_gain)
    return Fractional.of(system, form.labels)


def _read_quotient(node: Node, parameters: _Parameters) -> Quotient:
    try:
        terms = Expander().element(node)
        entry = Quotient.of(terms)
    except ArithmeticError:
        raise InputError(OUT_OF_RANGE) from None
    products = (powers for part in (entry.above, *entry.below) for powers, _ in part.terms)
    inverted = {name for powers in products for name, power in powers if power < 0}
    for divisor in (*(Multinomial(((((name, 1),), 1.0),)) for name in inverted), *entry.below):
        check_keeps_sign(divisor.at, divisor.names, parameters, "a divisor vanishes")
    return entry


def _check_solvable(equations: StateEquations, parameters: _Parameters) -> None:
    """Refuse an E that changes its rank, or algebraic equations that turn singular, in range."""
    e, a = equations.matrices["E"], equations.matrices["A"]
    nominal = {name: parameter.nominal for name, parameter in parameters.items()}
    dynamic, algebraic = split_states(e.at(nominal))
    names = tuple(dict.fromkeys(e.names + (a.names if algebraic.size else ())))

    def sign(values: Mapping[str, float]) -> float:
        mass = e.at(values)
        if (np.abs(mass @ algebraic) > 1e-10 * (np.abs(mass) @ np.abs(algebraic))).any():
            raise InputError(
                "is singular, and which states have no derivative depends on the parameters; "
                "choose nominal values at which E has its full rank, and states that make the "
                "other columns of E zero"
            )
        unknowns = np.hstack([mass @ dynamic, -a.at(nominal | dict(values)) @ algebraic])
        return float(np.linalg.slogdet(unknowns)[0])

    def signs(points: Mapping[str, RealArray]) -> list[float]:
        return [
            sign(dict(zip(points, at_one, strict=True)))
            for at_one in zip(*points.values(), strict=True)
        ]

    if names:
        trouble = "the equations cannot be solved for the derivatives"
        check_keeps_sign(signs, names, parameters, trouble, _DETERMINANT_SAMPLES)


def _matrix_form(numbers: RealArray, entries: _Entries, parameters: _Parameters) -> Fractional:
    """Return the block diagram of ``numbers + entries``."""
    rows, cols = numbers.shape
    polynomials: dict[tuple[int, int], Multinomial] = {}
    divided: dict[int, dict[int, Quotient]] = defaultdict(dict)
    for (i, j), entry in entries.items():
        if entry.below:
            divided[i][j] = entry
        else:
            polynomials[i, j] = entry.above
    # Each divided row has an unknown y, as a further input, and its equation as a further output.
    constant = np.pad(numbers, (0, len(divided)))
    for k, (i, row) in enumerate(divided.items()):
        above, below = over_common_denominator(list(row.values()))
        polynomials |= {(rows + k, j): n for j, n in zip(row, above, strict=True)}
        polynomials[rows + k, cols + k] = below
        constant[i, cols + k] = -1
    form = _polynomial_form(constant, polynomials, parameters)
    if not divided:
        return form
    a, b, c, d = form.matrices.matrices
    whole = np.block([[a, b], [c, d]])
    kept = slice(-len(divided))
    unknown = slice(-len(divided), None)
    solved = whole[unknown, kept] / -whole[unknown, unknown].diagonal()[:, None]
    whole, r = plus_product(whole[kept, kept], whole[kept, unknown], solved), len(a)
    matrices = LinearSystem(whole[:r, :r], whole[:r, r:], whole[r:, :r], whole[r:, r:])
    return Fractional(matrices, form.labels).reduced()


def _polynomial_form(
    constant: RealArray, polynomials: Mapping[tuple[int, int], Multinomial], parameters: _Parameters
) -> Fractional:
    products = (powers for polynomial in polynomials.values() for powers, _ in polynomial.terms)
    variables = sorted({(name, power > 0) for powers in products for name, power in powers})
    coefficients = {}
    for (i, j), polynomial in polynomials.items():
        for powers, gain in polynomial.terms:
            sizes = {(name, power > 0): abs(power) for name, power in powers}
            coefficients[tuple(sizes.get(v, 0) for v in variables), i, j] = gain
    order = [k for k, _ in best_order(coefficients)] if coefficients else []
    network = horner_network(coefficients, (len(constant), len(constant.T)), order, _REAL_NUMBERS)
    forms = [parameter_form(name, parameters[name]) for name, _ in variables]
    forms = [
        f if forward else f.inverse() for f, (_, forward) in zip(forms, variables, strict=True)
    ]
    parts = [forms[k] for k in network.variables]
    if not parts:
        return Fractional(LinearSystem.static(constant + network.direct))
    form = Fractional.network(parts, network.links, network.left, network.right)
    return replace(form, matrices=form.matrices + (constant + network.direct)).reduced()


def _factor(
    hankel: RealArray, rows: list[int], cols: list[int]
) -> tuple[RealArray, RealArray, RealArray]:
    """Write each column in terms of the independent ones; or keep all, if that is not accurate."""
    identity = np.eye(hankel.shape[1])
    if len(rows) == len(cols):
        left = hankel[:, cols]
        right = plus_product(0.0, np.linalg.inv(left[rows]), hankel[rows])
        if (np.abs(left @ right - hankel) <= 1e-9 * (np.abs(left) @ np.abs(right))).all():
            return left, right, identity[:, cols]
    return hankel, identity, identity


_REAL_NUMBERS = Arithmetic(0.0, np.asarray, _factor)
