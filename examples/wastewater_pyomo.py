"""Estimate the biomass of a wastewater plant that is written in Pyomo.

The plant is an aerated reactor and a settler of three layers, after Valipour (2021). Time is in hours,
flows in m3/h and concentrations in mg/L. This needs the ``pyomo`` extra.

    python examples/wastewater_pyomo.py
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import mhe

STEADY_STATE = np.array([2729.23, 100.02, 102.03, 951.73, 5975.82, 0.08])
INPUTS = {"qi": 413.0084, "qp": 28.2223, "q2": 311.3762, "fk": 0.00626341}
PARAMETERS = {
    "mu": (0.1824, "largest growth rate, 1/h"),
    "ks": (300.0, "half-saturation constant"),
    "Y": (0.5948, "yield of biomass"),
    "kd": (5e-5, "endogenous decay, 1/h"),
    "kc": (1.3333e-4, "death rate, 1/h"),
    "fkd": (0.2, "share of dead biomass that becomes substrate"),
    "k01": (1e-4, "oxygen demand of growth"),
    "kla": (0.7, "oxygen transfer at full speed, 1/h"),
    "cs": (8.0, "oxygen at saturation"),
    "xi": (80.0, "biomass in the influent"),
    "si": (848.5164, "substrate in the influent"),
    "nnr": (3.1563, "free settling velocity, m/h"),
    "aar": (7.8567e-4, "hindrance of settling, L/mg"),
    "V": (2500.0, "reactor volume, m3"),
    "Ad": (1100.0, "settler area, m2"),
}


def pyomo_plant() -> pyo.ConcreteModel:
    """An ordinary pyomo.dae model, which knows nothing of estimation."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 200))
    m.layers = pyo.Set(initialize=["top", "middle", "bottom"])
    m.depth = pyo.Param(m.layers, initialize={"top": 2.0, "middle": 1.0, "bottom": 1.0})
    for name, (value, meaning) in PARAMETERS.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True, doc=meaning))

    m.qi = pyo.Var(m.t, bounds=(0, None), doc="influent")
    m.qp = pyo.Var(m.t, bounds=(0, 600), doc="purge")
    m.q2 = pyo.Var(m.t, bounds=(0, 600), doc="settler underflow")
    m.fk = pyo.Var(m.t, bounds=(0, 1), doc="turbine speed")

    m.xw = pyo.Var(m.t, domain=pyo.NonNegativeReals, doc="biomass")
    m.sw = pyo.Var(m.t, bounds=(0.1, None), doc="substrate, which divides the decay rate")
    m.sludge = pyo.Var(m.t, m.layers, domain=pyo.NonNegativeReals)
    m.cw = pyo.Var(m.t, domain=pyo.NonNegativeReals, doc="dissolved oxygen")
    m.dxw, m.dsw, m.dsludge, m.dcw = map(DerivativeVar, (m.xw, m.sw, m.sludge, m.cw))

    m.recycle = pyo.Expression(m.t, rule=lambda m, t: m.q2[t] - m.qp[t])
    m.through = pyo.Expression(m.t, rule=lambda m, t: m.qi[t] + m.recycle[t])
    m.growth = pyo.Expression(m.t, rule=lambda m, t: m.mu * m.xw[t] * m.sw[t] / (m.ks + m.sw[t]))
    m.decay = pyo.Expression(m.t, rule=lambda m, t: m.kd * m.xw[t] ** 2 / m.sw[t] + m.kc * m.xw[t])

    @m.Expression(m.t, m.layers)
    def settling(m, t, layer):
        return m.nnr * m.sludge[t, layer] * pyo.exp(-m.aar * m.sludge[t, layer])

    @m.Constraint(m.t)
    def biomass_balance(m, t):
        flow = m.qi[t] * m.xi + m.recycle[t] * m.sludge[t, "bottom"] - m.through[t] * m.xw[t]
        return m.V * m.dxw[t] == flow + m.V * (m.Y * m.growth[t] - m.decay[t])

    @m.Constraint(m.t)
    def substrate_balance(m, t):
        return m.V * m.dsw[t] == m.qi[t] * (m.si - m.sw[t]) + m.V * (m.fkd * m.decay[t] - m.growth[t])

    @m.Constraint(m.t, m.layers)
    def settler_balance(m, t, layer):
        middle = m.sludge[t, "middle"]
        flow, inlet, settled = {
            "top": (m.qi[t] - m.qp[t], middle, -m.settling[t, "top"]),
            "middle": (m.through[t], m.xw[t], m.settling[t, "top"] - m.settling[t, "middle"]),
            "bottom": (m.q2[t], middle, m.settling[t, "middle"]),
        }[layer]
        return m.depth[layer] * m.dsludge[t, layer] == flow * (inlet - m.sludge[t, layer]) / m.Ad + settled

    @m.Constraint(m.t)
    def oxygen_balance(m, t):
        aeration = m.kla * m.fk[t] * (m.cs - m.cw[t])
        return m.dcw[t] == aeration - m.k01 * m.growth[t] - m.through[t] * m.cw[t] / m.V

    return m


def imported_model() -> mhe.Model:
    m = pyomo_plant()
    return mhe.Model.from_pyomo(
        m, inputs=[m.qi, m.qp, m.q2, m.fk], outputs=[m.sw, m.sludge[:, "top"], m.cw], dt=1.0
    )


def main() -> None:
    model = imported_model()
    print(model)
    noise = {"Q": (0.01 * STEADY_STATE) ** 2, "R": (0.05 * STEADY_STATE[[1, 2, 5]]) ** 2}
    run = mhe.Plant(model, x0=STEADY_STATE, **noise).simulate(100, INPUTS, seed=1)

    estimator = mhe.MHE(model, horizon=10, x0=0.7 * STEADY_STATE, P0=(0.3 * STEADY_STATE) ** 2, **noise)
    result = estimator.run(run.y, run.u)

    print(f"{result.ok.sum()} of {len(result)} steps ok, from a guess 30% too low. After {run.t[-1]:g} h:")
    print(f"{'state':<16}{'true':>10}{'estimate':>10}{'std':>10}")
    for name, true, estimate, std in zip(model.states, run.x[-1], result.x[-1], result.std[-1], strict=True):
        print(f"{name:<16}{true:>10.4g}{estimate:>10.4g}{std:>10.2g}")


if __name__ == "__main__":
    main()
