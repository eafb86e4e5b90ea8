"""A recursive-descent parser for transfer functions. Nothing is ever run as Python."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from robustdesign.common.errors import InputError
from robustdesign.common.names import find_name, match_name
from robustdesign.plants.formulas.syntax import (
    Constant,
    Exponential,
    Node,
    Power,
    Product,
    Sum,
    Symbol,
    Variable,
)
from robustdesign.plants.formulas.tokens import BRACKETS, Token, fault, plain_name, tokenize
from robustdesign.systems.limits import MAX_NESTING

_FUNCTIONS = ("exp", "sqrt")
_PI = ("pi", "π")


def parse(text: str, names: Iterable[str] = (), variable: str = "s") -> Node:
    """Return the tree of `text`, a function of `variable` and of the parameters `names`."""
    return _Parser(text, names, variable).whole()


class _Parser:
    """Reads ``sum := product (+|- product)*`` and ``product := signed ([*|/] signed)*``."""

    def __init__(self, text: str, names: Iterable[str], variable: str) -> None:
        self._text, self._variable = text, variable
        self._names = {plain_name(name): name for name in names}
        if variable in self._names:
            raise InputError(f"{variable!r} is the frequency variable; rename that parameter")
        self._tokens = [piece for token in tokenize(text) for piece in self._resolved(token)]
        self._index = self._depth = 0

    def whole(self) -> Node:
        if self._next.kind == "end":
            raise InputError("the expression is empty; write a number or a formula such as 1/(s+1)")
        node = self._sum()
        if self._next.kind != "end":
            raise self._fault(f"{self._next.text!r} closes no bracket", self._next)
        return node

    @property
    def _next(self) -> Token:
        return self._tokens[self._index]

    def _take(self) -> Token:
        self._index += 1
        return self._tokens[self._index - 1]

    def _fault(self, cause: str, token: Token) -> InputError:
        return fault(cause, self._text, token.start)

    def _place(self, token: Token) -> dict[str, Any]:
        return {"text": self._text, "position": token.start}

    def _typed(self, first: Token) -> str:
        """Return the text from `first` up to the last token taken, shortened."""
        typed = self._text[first.start : self._tokens[self._index - 1].end]
        return typed if len(typed) <= 60 else f"{typed[:28]}...{typed[-28:]}"

    def _spelled(self, name: str) -> str | None:
        """Return the parameter or built-in name that `name` spells, in any letter case."""
        built_in = (self._variable, "e", *_FUNCTIONS, *_PI)
        if name in self._names or name in built_in:
            return name
        return match_name(name, self._names) or match_name(name, built_in)

    def _resolved(self, token: Token) -> Iterator[Token]:
        """Spell a name, or split a run such as ``Ts``, ``sT`` or ``ke`` into its one reading."""
        if token.kind != "name":
            yield token
            return
        if spelled := self._spelled(token.text):
            yield token._replace(text=spelled)
            return
        s = self._variable
        runs = [(s, "e"), (s, "exp")]
        for name in self._names:
            runs += [(name, s), (s, name), (name, "e"), (name, "exp")]
        readings = [run for run in runs if "".join(run) == token.text]
        if len(readings) != 1:
            raise self._unknown(token)
        middle = min(token.start + len(readings[0][0]), token.end - 1)
        yield Token("name", readings[0][0], token.start, middle)
        yield Token("name", readings[0][1], middle, token.end)

    def _unknown(self, token: Token) -> InputError:
        name, s = token.text[:60], self._variable
        if name[0] == s and name[1:].isdigit():
            return self._fault(f"unknown name {name!r}; write {s}^{name[1:]} for a power", token)
        if name.lower() in ("s", "z"):
            kind = "discrete, as dt is set" if s == "z" else "continuous, as no dt is set"
            return self._fault(f"unknown name {name!r}; the model is {kind}, so use {s}", token)
        if not self._names:
            return self._fault(f"unknown name {name!r}; no parameter is defined here", token)
        try:
            find_name(name, [s, *self._names], "name")
        except InputError as error:
            return self._fault(error.cause, token)
        return self._fault(f"unknown name {name!r}", token)

    def _is_word(self, token: Token, *words: str) -> bool:
        return token.kind == "name" and token.text in words and token.text not in self._names

    def _starts_factor(self) -> bool:
        return self._next.kind in ("number", "name") or self._next.text in BRACKETS

    def _sum(self) -> Node:
        first = self._next
        terms = [self._product()]
        while self._next.text in ("+", "-"):
            terms.append(self._product())
        return terms[0] if len(terms) == 1 else Sum(tuple(terms), **self._place(first))

    def _product(self) -> Node:
        first = self._next
        factors = self._sign()
        start = self._next
        factors.append(self._power())
        while True:
            token = self._next
            if token.text == "*":
                self._take()
                factors += [*self._sign(), self._power()]
            elif token.text == "/":
                dividend = self._typed(start)
                self._take()
                divisor = self._next
                factors += self._sign()
                factors.append(Power(self._power(), Constant(-1.0), **self._place(token)))
                self._refuse_after_divisor(dividend, divisor)
            elif self._starts_factor():
                self._refuse_trailing_number()
                factors.append(self._power())
            else:
                break
        return factors[0] if len(factors) == 1 else Product(tuple(factors), **self._place(first))

    def _sign(self) -> list[Node]:
        negative = False
        while self._next.text in ("+", "-"):
            negative ^= self._take().text == "-"
        return [Constant(-1.0)] if negative else []

    def _refuse_trailing_number(self) -> None:
        token = self._next
        if token.kind != "number":
            return
        if self._tokens[self._index - 1].kind == "number":
            cause = "two numbers in a row; join them, or put an operator between them"
        else:
            cause = f"this may be a factor or a power; write *{token.text} or ^{token.text}"
        raise self._fault(cause, token)

    def _refuse_after_divisor(self, dividend: str, first: Token) -> None:
        if not self._starts_factor():
            return
        self._refuse_trailing_number()
        divisor, token = self._typed(first), self._next
        while self._starts_factor():
            self._power()
        rest = self._typed(token)
        raise self._fault(
            f"this has two readings; write {dividend}/({divisor}*{rest}) "
            f"or ({dividend}/{divisor})*{rest}",
            token,
        )

    def _power(self) -> Node:
        first = self._next
        if self._is_word(first, "e"):
            self._take()
            if self._take().text != "^":
                raise self._fault("e needs an exponent; write a delay as exp(-3s)", first)
            node: Node = Exponential(self._delay_exponent(), **self._place(first))
        else:
            node = self._atom()
            if self._next.text != "^":
                return node
            caret = self._take()
            exponent = self._signed(self._sign(), [self._atom()], caret)
            if exponent.is_dynamic():
                raise self._fault(
                    f"only e takes {self._variable} in its exponent; write a delay as exp(-3s)",
                    caret,
                )
            node = Power(node, exponent, **self._place(caret))
        if self._next.text == "^":
            raise self._fault("this has two readings; write (a^b)^c or a^(b^c)", self._next)
        return node

    def _signed(self, sign: list[Node], factors: list[Node], token: Token) -> Node:
        every = (*sign, *factors)
        return every[0] if len(every) == 1 else Product(every, **self._place(token))

    def _delay_exponent(self) -> Node:
        """Read the exponent of e. Without brackets it runs up to s, as in ``e^-3s``."""
        first = self._next
        sign = self._sign()
        bracketed = self._next.text in BRACKETS
        factors = [self._atom()]
        if bracketed and (not sign or factors[0].is_dynamic()):
            return self._signed(sign, factors, first)
        while not factors[-1].is_dynamic() and self._next.kind == "name":
            factors.append(self._atom())
        dynamic = factors[-1].is_dynamic()
        after = self._next.text if dynamic else self._tokens[self._index :][:2][-1].text
        unclear = (
            after in self._names
            if dynamic
            else len(factors) > 1 or (self._next.text == "*" and after == self._variable)
        )
        if unclear:
            typed = self._typed(first)
            raise self._fault(
                f"the exponent has two readings; write exp({typed}*...) or exp({typed})*...", first
            )
        return self._signed(sign, factors, first)

    def _atom(self) -> Node:
        token = self._next
        if not self._starts_factor():
            found = "the end" if token.kind == "end" else repr(token.text)
            raise self._fault(f"expected a number, a name or a bracket, but found {found}", token)
        if token.text in BRACKETS:
            return self._bracket()
        self._take()
        place = self._place(token)
        if token.kind == "number":
            return Constant(float(token.text), **place)
        if token.text in self._names:
            return Symbol(self._names[token.text], **place)
        if token.text == self._variable:
            return Variable(**place)
        if token.text in _PI:
            return Constant(math.pi, **place)
        if token.text == "e":
            raise self._fault("put this exponent in brackets", token)
        if self._next.text not in BRACKETS:
            raise self._fault(f"{token.text} needs brackets: {token.text}(...)", token)
        if token.text == "exp":
            return Exponential(self._bracket(), **place)
        return Power(self._bracket(), Constant(0.5), **place)

    def _bracket(self) -> Node:
        opening = self._take()
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._fault(f"brackets nest deeper than the limit of {MAX_NESTING}", opening)
        node = self._sum()
        self._depth -= 1
        if self._next.kind == "end":
            raise self._fault(f"this {opening.text!r} is never closed", opening)
        closing = self._take()
        if closing.text != BRACKETS[opening.text]:
            raise self._fault(f"{closing.text!r} does not match {opening.text!r}", closing)
        return node
