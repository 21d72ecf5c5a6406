"""What a Pyomo model's constraints, expressions and parameters say at a general time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar

from .pyomo_expressions import Untranslatable, is_look_up, looked_up, relation, translate
from .pyomo_series import Catalogue, Series
from .pyomo_time import AnyTime, only_indexes

Reading = dict[str, Any]
Rule = Callable[[Any], Any]
Read = Callable[[Any, Callable[[Any], Any]], Reading]

# In place of a time point: members at whichever point stand for their whole series.
WHENEVER = object()


class _OtherTime(Untranslatable):
    pass


class _RuleFailed(Exception):
    pass


class Reader:
    """Translates the parts of one model, and keeps a symbol for each variable and parameter in them.

    An undiscretised model has members only at a few time points, with the time in them as a plain number.
    So each rule is called again on a symbolic time. What has no usable rule must agree at all the points.

    Attributes:
        t: The symbol of the time.
        symbols: Those of the series met so far.
        initial_values: The members at one time point that the equations use as constants.
        literal: The series that were read from their members, where immutable parameters are plain numbers.
    """

    def __init__(self, catalogue: Catalogue, inputs: Sequence[Series]) -> None:
        self._catalogue, self._inputs = catalogue, set(inputs)
        self._first, self._last = catalogue.points[0], catalogue.points[-1]
        self._signals: dict[Series, Any] = {}
        self._inlined: dict[tuple[int, Any], Any] = {}
        self._owners: dict[int, Series] = {}
        self.t = ca.SX.sym("t")
        self.symbols: dict[Series, Any] = {}
        self.initial_values: dict[Series, Any] = {}
        self.literal: list[Series] = []

    def constraint(self, series: Series) -> Reading:
        """The `relation` of a constraint; empty if it is off, or holds only at particular times."""
        members = self._catalogue.members(series)
        active = {time: data.expr for time, data in members.items() if _is_active(data)}
        if members and not active:
            return {}
        with blaming(f"The constraint {series.name!r}"):
            if series.timed:
                # On at the first point alone, it is an initial condition.
                initial = list(active) == [self._first] and len(members) > 1
                return {} if initial else self._over_time(series, active, relation)
            if self._holds_time(active[self._last]):
                return {}
            return relation(active[self._last], partial(self._leaf, None))

    def signal(self, series: Series) -> Any:
        """A variable, a parameter or a named expression at a general time."""
        if series not in self._signals:
            kind = series.component.ctype
            if series in self._inputs or kind in (pyo.Var, DerivativeVar):
                self._signals[series] = self.symbol(series)
            elif kind is pyo.Param:
                self._signals[series] = self._parameter(series)
            else:
                members = {time: data.expr for time, data in self._catalogue.members(series).items()}
                with blaming(f"The expression {series.name!r}"):
                    if not series.timed:
                        return self.expression(members[self._last], None)
                    self._signals[series] = self._over_time(series, members, _value)["value"]
        return self._signals[series]

    def expression(self, node: Any, time: Any = WHENEVER) -> Any:
        """An expression in members at one time point, which stand for their series."""
        return translate(node, partial(self._leaf, time))

    def rule(self, rule: Rule) -> Any:
        """The expression that a function of the time returns."""
        try:
            return self._piecewise(rule, _value, self._first, math.inf)["value"]
        except _RuleFailed as failure:
            raise _not_symbolic(failure) from failure.__cause__

    def symbol(self, series: Series) -> Any:
        """The symbol of a series."""
        if series not in self.symbols:
            self.symbols[series] = ca.SX.sym(series.name)
            self._owners[self.symbols[series].element_hash()] = series
        return self.symbols[series]

    def series_in(self, expression: Any) -> list[Series]:
        """The series whose symbols an SX expression holds, in declaration order."""
        found = filter(None, (self._owners.get(symbol.element_hash()) for symbol in ca.symvar(expression)))
        return sorted(found, key=lambda series: self._catalogue.signals.get(series, math.inf))

    def _leaf(self, time: Any, node: Any) -> Any:
        if isinstance(node, AnyTime):
            return self.t
        if is_look_up(node):
            return self._look_up(node)
        if not hasattr(node, "ctype"):
            return ca.SX(float(pyo.value(node)))
        if node.is_indexed():
            raise Untranslatable(f"uses {node.name!r} without an index. Index it.")
        series, at = self._catalogue.of(node)
        general = at is None or time is WHENEVER or at == time
        if node.is_named_expression_type() and (at is None or not general):
            if (key := (id(node), time)) not in self._inlined:
                self._inlined[key] = self.expression(node.expr, time)
            return self._inlined[key]
        if general:
            return self.signal(series)
        if node.is_variable_type() and not node.fixed and at != self._first:
            raise _OtherTime(
                f"uses {node.name!r}, a value at another time. A model holds at each time on its own: "
                "deactivate this, or put a parameter in that place."
            )
        # A value at one point, such as an initial amount in a balance, is a constant of its own.
        constant = Series((*series.path, (str(at), ())), node.name, node.parent_component())
        self.initial_values[constant] = node
        return self.symbol(constant)

    def _look_up(self, node: Any) -> Any:
        found = looked_up(node, self._last)
        if not hasattr(found, "is_expression_type"):
            base, *index = (looked_up(argument, self._last) for argument in node.args)
            if getattr(base, "ctype", None) is not pyo.Param:
                raise _RuleFailed(f"{node} is not a Pyomo component")
            flat = tuple(e for entry in index for e in (entry if isinstance(entry, tuple) else (entry,)))
            return self.signal(self._catalogue.locate(base, flat)[0])
        return self.expression(found)

    def _holds_time(self, node: Any) -> bool:
        variables = identify_variables(node)
        return any(self._catalogue.of(variable)[0].timed for variable in variables)

    def _parameter(self, series: Series) -> Any:
        component = series.component
        values = {t: pyo.value(v, exception=False) for t, v in self._catalogue.members(series).items()}
        if series.indexed_by_time:
            for rule in filter(None, (_default_rule(series), _rule(series))):
                with blaming(f"The parameter {series.name!r}"):
                    if any(pyo.value(rule(time)) != value for time, value in values.items()):
                        continue
                    try:
                        profile = self._piecewise(rule, _value, self._first, math.inf)["value"]
                    except _RuleFailed as failure:
                        if only_indexes(rule, self._last):
                            continue
                        raise _not_symbolic(failure) from failure.__cause__
                if ca.depends_on(profile, self.t):
                    return profile
        if len(set(values.values())) > 1:
            raise ValueError(f"The parameter {series.name!r} varies with time. List it in inputs=.")
        return self.symbol(series) if component.mutable else ca.SX(float(next(iter(values.values()))))

    def _over_time(self, series: Series, members: dict[float, Any], read: Read) -> Reading:
        inner = {time: node for time, node in members.items() if self._first < time < self._last}
        rule = _rule(series) if series.indexed_by_time else None
        if rule and self._still_holds(rule, inner or members, read):
            try:
                return self._piecewise(rule, read, self._first, math.inf)
            except _RuleFailed as failure:
                if not members or not only_indexes(rule, max(members)):
                    raise _not_symbolic(failure) from failure.__cause__
        if read is relation and list(members) == [self._first]:
            return {}
        self.literal.append(series)
        compared = inner if len(inner) > 1 else members
        readings = [read(node, partial(self._leaf, time)) for time, node in compared.items()]
        if not all(_same(readings[0], other) for other in readings[1:]):
            raise Untranslatable(
                "differs from one time point to the next, and has no rule of (m, t) that says how. Write it "
                "as a component indexed by time with such a rule, or make what varies an input."
            )
        return readings[0] if readings else {}

    def _still_holds(self, rule: Rule, members: dict[float, Any], read: Read) -> bool:
        """Whether a rule gives the members that the model has: they may have been replaced since."""
        if not members:
            return True
        time = max(members)
        leaf = partial(self._leaf, time)
        try:
            return _same(read(rule(time), leaf), read(members[time], leaf))
        except _OtherTime:
            return True
        except Untranslatable:
            raise
        except Exception:  # the rule's surroundings have changed since the model was built
            return False

    def _piecewise(self, rule: Rule, read: Read, start: float, end: float) -> Reading:
        """What a rule says between two times, with a switch wherever it branches on the time."""
        reach = min(end, self._last if start < self._last else start + max(1.0, abs(start)))
        time = AnyTime((start + reach) / 2)
        try:
            node = rule(time)
        except Exception as error:
            raise _RuleFailed(str(error).strip().partition("\n")[0].rstrip(".")) from error
        for switch, closed in time.switches:
            if start < switch < end and switch != self._last:
                early, late = (
                    self._piecewise(rule, read, *ends) for ends in ((start, switch), (switch, end))
                )
                if early.keys() != late.keys():
                    if "zero" in early | late:
                        raise Untranslatable(
                            f"is an equation on only one side of t = {switch:g}. Give one for all times."
                        )
                    early, late = (dict.fromkeys(early | late, ca.SX(-1)) | side for side in (early, late))
                before = self.t <= switch if closed else self.t < switch
                return {key: ca.if_else(before, early[key], late[key]) for key in early}
        return read(node, partial(self._leaf, None))


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Complete the message of an `Untranslatable` with its subject."""
    try:
        yield
    except Untranslatable as error:
        raise ValueError(f"{subject} {error}") from error.__cause__


def _not_symbolic(failure: _RuleFailed) -> Untranslatable:
    return Untranslatable(
        f"cannot be evaluated at a symbolic time ({failure}). Use Pyomo's functions and Expr_if on the time, "
        "in place of math's and of Python's `if`, or make what varies an input."
    )


def _value(node: Any, leaf: Callable[[Any], Any]) -> Reading:
    if node is None or node is pyo.Expression.Skip:
        raise Untranslatable("has no value at a general time. Give it one.")
    return {"value": translate(node, leaf)}


def _is_active(data: Any) -> bool:
    return data is None or (data.active and _is_active(data.parent_block()))


def _rule(series: Series) -> Rule | None:
    """The function that built a component's members, as a function of the time alone."""
    component = series.component
    rule = getattr(component, "_rule", None)
    if rule is None or rule.constant() or rule.contains_indices():
        return None
    return lambda time: rule(component.parent_block(), series.index(time))


def _default_rule(series: Series) -> Rule | None:
    default, block = series.component.default(), series.component.parent_block()
    if default is pyo.Param.NoValue or not callable(default) or hasattr(default, "is_expression_type"):
        return None
    return lambda time: default(block, *(k if isinstance(k := series.index(time), tuple) else (k,)))


def _same(first: Reading, second: Reading) -> bool:
    return first.keys() == second.keys() and all(
        ca.is_equal(*ca.cse([first[key], second[key]]), 1) for key in first
    )
