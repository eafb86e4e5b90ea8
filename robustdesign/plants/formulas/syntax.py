"""The tree of a formula, and its value as numbers or as a transfer function."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustdesign.common.errors import InputError
from robustdesign.numerics.roots import OUT_OF_RANGE
from robustdesign.plants.formulas.tokens import fault
from robustdesign.systems.terms import CANCELLED
from robustdesign.systems.transfer import Transfer

Values = Mapping[str, Any]

_S = Transfer.from_roots(1.0, [0j])


@dataclass(frozen=True)
class Node(ABC):
    """A part of a formula. Parts that are written alike are equal, wherever they stand."""

    text: str = field(default="", compare=False, repr=False, kw_only=True)
    position: int = field(default=0, compare=False, repr=False, kw_only=True)

    def children(self) -> tuple[Node, ...]:
        """Return the parts directly inside this one."""
        return ()

    def walk(self) -> Iterator[Node]:
        """Yield this part and all those inside it."""
        yield self
        for child in self.children():
            yield from child.walk()

    def names(self) -> tuple[str, ...]:
        """Return the parameters named, in order of appearance."""
        return tuple(dict.fromkeys(node.name for node in self.walk() if isinstance(node, Symbol)))

    def is_dynamic(self) -> bool:
        """Whether s (or z) appears."""
        return any(isinstance(node, Variable | Given) for node in self.walk())

    def fault(self, cause: str) -> InputError:
        """Return an error that points at this part."""
        return fault(cause, self.text, self.position) if self.text else InputError(cause)

    @abstractmethod
    def at(self, s: Any, values: Values) -> Any:
        """Evaluate with plain arithmetic, which may give NaN or raise `ArithmeticError`."""

    def bind(self, values: Values) -> Transfer:
        """Return the transfer function."""
        parts = [child.bind(values) for child in self.children()]
        try:
            return self._combine(parts, values)
        except InputError as error:
            raise self.fault(error.cause) from None
        except OverflowError:
            raise self.fault(OUT_OF_RANGE) from None

    def _combine(self, parts: list[Transfer], values: Values) -> Transfer:
        return Transfer.constant(self.at(None, values))


@dataclass(frozen=True)
class Constant(Node):
    """A number."""

    value: float

    def at(self, s: Any, values: Values) -> Any:
        """Return the number."""
        return self.value


@dataclass(frozen=True)
class Symbol(Node):
    """A named parameter."""

    name: str

    def at(self, s: Any, values: Values) -> Any:
        """Return the parameter's value."""
        try:
            return values[self.name]
        except KeyError:
            raise InputError(f"the parameter {self.name!r} has no value") from None


@dataclass(frozen=True)
class Variable(Node):
    """s, or z."""

    def at(self, s: Any, values: Values) -> Any:
        """Return the points."""
        return s

    def _combine(self, parts: list[Transfer], values: Values) -> Transfer:
        return _S


@dataclass(frozen=True)
class Given(Node):
    """A transfer function that came as an object."""

    transfer: Transfer

    def at(self, s: Any, values: Values) -> Any:
        """Evaluate it."""
        return self.transfer.at(s)

    def _combine(self, parts: list[Transfer], values: Values) -> Transfer:
        return self.transfer


@dataclass(frozen=True)
class Sum(Node):
    """A sum of terms."""

    terms: tuple[Node, ...]

    def children(self) -> tuple[Node, ...]:
        """Return the terms."""
        return self.terms

    def at(self, s: Any, values: Values) -> Any:
        """Add the terms."""
        total = self.terms[0].at(s, values)
        for term in self.terms[1:]:
            total = total + term.at(s, values)
        return total

    def _combine(self, parts: list[Transfer], values: Values) -> Transfer:
        return Transfer.sum(parts)


@dataclass(frozen=True)
class Product(Node):
    """A product of factors; a divisor is a `Power` of -1."""

    factors: tuple[Node, ...]

    def children(self) -> tuple[Node, ...]:
        """Return the factors."""
        return self.factors

    def at(self, s: Any, values: Values) -> Any:
        """Multiply the factors."""
        total = self.factors[0].at(s, values)
        for factor in self.factors[1:]:
            total = total * factor.at(s, values)
        return total

    def _combine(self, parts: list[Transfer], values: Values) -> Transfer:
        return math.prod(parts[1:], start=parts[0])


@dataclass(frozen=True)
class Power(Node):
    """A power, whose exponent does not depend on s."""

    base: Node
    exponent: Node

    def children(self) -> tuple[Node, ...]:
        """Return the base and the exponent."""
        return self.base, self.exponent

    def at(self, s: Any, values: Values) -> Any:
        """Raise the base."""
        base, exponent = self.base.at(s, values), self.exponent.at(s, values)
        if exponent == -1:
            return 1 / base
        if exponent % 1 == 0:
            return base ** int(exponent) if abs(exponent) < 2**31 else base**exponent
        if np.iscomplexobj(base) or np.any(base < 0):
            raise ArithmeticError
        return base**exponent

    def _combine(self, parts: list[Transfer], values: Values) -> Transfer:
        base, exponent = parts[0], parts[1].gain
        whole = round(exponent)
        is_whole = abs(exponent - whole) <= CANCELLED * abs(exponent)
        if exponent == -1 or (base.is_zero and exponent < 0):
            return base.inverse()
        if base.is_constant:
            if base.gain < 0 and not is_whole:
                raise InputError("a negative number has no real root")
            value = base.gain ** (float(whole) if is_whole else exponent)
            if base.gain and not value:
                raise OverflowError
            return Transfer.constant(value)
        if not is_whole:
            raise InputError(f"a function of s needs a whole power, not {exponent:g}")
        return base**whole


@dataclass(frozen=True)
class Exponential(Node):
    """``exp(argument)``: a delay, or a number."""

    argument: Node

    def children(self) -> tuple[Node, ...]:
        """Return the argument."""
        return (self.argument,)

    def at(self, s: Any, values: Values) -> Any:
        """Evaluate the exponential."""
        return np.exp(self.argument.at(s, values))

    def _combine(self, parts: list[Transfer], values: Values) -> Transfer:
        argument = parts[0]
        if not argument.is_rational or len(argument.poles) or len(argument.zeros) > 1:
            raise InputError("an exponential must be a delay, such as exp(-3s)")
        slope, offset = [0.0, *argument.numerator][-2:]
        gain = math.exp(offset)
        if not gain:
            raise OverflowError
        return Transfer.from_roots(gain, delay=0.0 - slope)


def delay_node(length: Node) -> Exponential:
    """Return ``exp(-length s)``."""
    return Exponential(Product((Constant(-1.0), length, Variable()), text=length.text))
