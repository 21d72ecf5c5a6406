"""What cannot be imported from Pyomo is named, with the way out."""

import math
import sys

import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo_decay import decay, imported, printed, slope


def discretised(m):
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)


def with_constraint(rule, **components):
    def change(m):
        for name, declare in components.items():
            m.add_component(name, declare(m))
        m.extra = pyo.Constraint(m.t, rule=rule)

    return change


def timed_block(m):
    m.b = pyo.Block(m.t, rule=lambda b, t: b.add_component("c", pyo.Constraint(expr=m.z[t] == t)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (discretised, r"'t' is already discretised.*before"),
        (
            lambda m: m.add_component("w", dae.ContinuousSet(bounds=(0, 1))),
            r"\('t', 'w'\).*finite differences",
        ),
        (lambda m: setattr(m.x, "domain", pyo.Integers), r"'x' is integer.*Fix it"),
        (
            with_constraint(lambda m, t: m.z[t] == m.f(m.x[t]), f=lambda m: pyo.ExternalFunction(math.exp)),
            r"'extra' calls the external function 'f'.*interpolant",
        ),
        (with_constraint(lambda m, t: m.x[t] == 1), r"not square.*'extra'.*Deactivate"),
        (with_constraint(lambda m, t: m.z[t] <= 1), r"not square.*'z'.*inputs="),
        (with_constraint(lambda m, t: m.z[t] == m.x[10]), r"'extra' uses 'x\[10\]', a value at another time"),
        (
            with_constraint(lambda m, t: m.z[t] == m.x[t - 10] if t != 0 else pyo.Constraint.Skip),
            r"'extra' has the index t - 10.*lags",
        ),
        (with_constraint(lambda m, t: m.z[t] == {0: 1, 10: 2}[t]), r"'extra' differs.*input"),
        (
            with_constraint(lambda m, t: m.z[t] == 1 if t < 3 else pyo.Constraint.Skip),
            r"'extra' is an equation on only one side of t = 3",
        ),
        (
            with_constraint(
                lambda m, t: m.z[t] == m.q[t], q=lambda m: pyo.Param(m.t, initialize={0: 1, 10: 2})
            ),
            r"'q' varies with time.*inputs=",
        ),
        (
            with_constraint(lambda m, t: m.z[t] == m.q, q=lambda m: pyo.Var()),
            r"'q' is a constant with no value",
        ),
        (
            with_constraint(lambda m, t: m.z[t] == m.x[m.t.prev(t)] if t != 0 else pyo.Constraint.Skip),
            r"'extra' uses 'x\[0\]', a value at another time",
        ),
        (timed_block, r"'b.c' differs.*indexed by time"),
        (lambda m: m.rate.deactivate(), r"no differential equation"),
    ],
)
def test_bad_models(change, message):
    m = decay()
    change(m)
    before = printed(m)
    with pytest.raises(ValueError, match=message):
        imported(m)
    assert printed(m) == before


def test_index_two():
    m = decay()
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == pyo.sin(t))
    with pytest.raises(ValueError, match=r"index above 1.*'path'.*'u'.*Differentiate"):
        imported(m, [])


def test_bad_arguments():
    m = decay()
    m.fixed = pyo.Param(initialize=1.0)
    for error, message, arguments in [
        (ValueError, r"outputs names 'xx'.*Did you mean 'x'", {"outputs": ["xx"]}),
        (ValueError, r"not square.*'u'.*inputs=", {"inputs": []}),
        (ValueError, r"another Pyomo model", {"inputs": [decay().u]}),
        (ValueError, r"input 'x' has the derivative 'dx'", {"inputs": [m.u, m.x]}),
        (ValueError, r"inputs holds 'u' twice", {"inputs": [m.u, m.u[0]]}),
        (ValueError, r"'fixed' is an immutable Param.*mutable=True", {"inputs": [m.u, m.fixed]}),
        (ValueError, r"outputs is empty", {"outputs": []}),
        (ValueError, r"parameters names 'kk'", {"parameters": {"kk": 1}}),
        (TypeError, r"not IndexedConstraint 'rate'", {"outputs": [m.rate]}),
        (TypeError, r"Name an expression", {"outputs": [2 * m.x[0]]}),
        (TypeError, r"takes states= from the Pyomo model", {"states": ["a"]}),
    ]:
        with pytest.raises(error, match=message):
            imported(m, **arguments)
    with pytest.raises(ValueError, match="create_instance"):
        imported(pyo.AbstractModel())
    with pytest.raises(ValueError, match="no ContinuousSet"):
        imported(pyo.ConcreteModel())
    with pytest.raises(TypeError, match="ConcreteModel"):
        imported("model.py")


def test_without_pyomo(monkeypatch):
    m = decay()
    monkeypatch.setitem(sys.modules, "pyomo.environ", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[pyomo\]"'):
        imported(m)


def test_a_pulse_whose_rule_no_longer_belongs_to_the_model_is_refused():
    m, steady = decay(None), decay(None)
    m.rate = pyo.Constraint(m.t, rule=lambda _, t: m.dx[t] == m.u[t] + (1 if 2 <= t < 4 else 0))
    assert slope(imported(m), t=3.0) == 4
    with pytest.raises(ValueError, match=r"'rate' has a rule that depends on the time.*first argument"):
        imported(m.clone())
    skip = pyo.Constraint.Skip
    steady.rate = pyo.Constraint(steady.t, rule=lambda _, t: steady.dx[t] == steady.u[t] if t > 0 else skip)
    assert slope(imported(steady.clone())) == 3
