"""A one-state Pyomo model to vary, and ways to look at its import."""

import io

import pyomo.environ as pyo
from equations import evaluate
from pyomo import dae

import mhe


def decay(rate=lambda m, t: m.dx[t] == -m.k * m.x[t] + m.u[t], end=10):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, end))
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.x, m.u, m.z = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    if rate:
        m.rate = pyo.Constraint(m.t, rule=rate)
    return m


def imported(m, inputs=("u",), outputs=("x",), **options):
    return mhe.Model.from_pyomo(m, inputs=inputs, outputs=outputs, dt=0.5, **options)


def slope(model, x=2.0, u=3.0, t=0.0):
    return evaluate(model, "rhs", [x], [u] * len(model.inputs), t, [0.0] * len(model.algebraics))[0]


def printed(m):
    m.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()
