"""The DAE models that Pyomo ships, against its own simulator, its own expressions or theory."""

from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from equations import assert_close, evaluate, trajectory
from pyomo import dae
from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment
from pyomo.contrib.incidence_analysis.tests import models_for_testing
from pyomo.contrib.mpc.examples.cstr.model import make_model
from pyomo.contrib.parmest.examples.semibatch import semibatch
from pyomo.contrib.sensitivity_toolbox.examples import HIV_Transmission, feedbackController
from scipy.integrate import solve_ivp

import mhe


def against_simulator(m, inputs, package="casadi"):
    """Import ``m``, and compare every variable with what pyomo.dae.Simulator gives."""
    time = next(m.component_objects(dae.ContinuousSet))
    first = next(m.component_objects(dae.DerivativeVar)).get_state_var()
    model = mhe.Model.from_pyomo(m, inputs=list(inputs), outputs=[first], dt=time.last() / 10)
    m.profiles = pyo.Suffix()
    for name, value in inputs.items():
        m.profiles[m.component(name)] = {0: value}
    simulator = dae.Simulator(m, package=package)
    tight = {"reltol": 1e-11, "abstol": 1e-11} if package == "casadi" else {"rtol": 1e-11, "atol": 1e-11}
    _, expected = simulator.simulate(11, varying_inputs=m.profiles or None, integrator_options=tight)
    names = [
        str(variable).replace("{" + time.name + "}", "").replace("[,", "[").replace("[]", "")
        for variable in (*simulator.get_variable_order(), *simulator.get_variable_order("algebraic"))
    ]
    columns = dict(zip(names, expected.T, strict=True))
    run = trajectory(model, {name: columns[name][0] for name in model.states}, 11, inputs or None)
    assert set(columns) == {*model.states, *model.algebraics}
    for name, values in columns.items():
        # The simulator's first row holds its guess of the algebraic variables.
        np.testing.assert_allclose(run[name][1:], values[1:], atol=1e-6 * np.abs(values).max(), err_msg=name)
    return model


def test_feedback_controller():
    model = against_simulator(feedbackController.create_model(), {"u": -0.06})
    assert (model.states, dict(model.bounds)) == (("x", "F"), {"u": (-0.2, 0)})


def test_hiv_transmission():
    model = against_simulator(HIV_Transmission.create_model(), {"vp": 0.75, "vt": 0.5}, package="scipy")
    assert (len(model.states), model.algebraics) == (9, ())
    assert model.with_unknown("eps", "bb[1,0]").states[-3:] == ("L", "eps", "bb[1,0]")


def test_draining_tank():
    with mock.patch.object(pyo, "TransformationFactory"):
        m = models_for_testing.make_dynamic_model()
    assert against_simulator(m, {"flow_in": 0.8}).algebraics == ("flow_out",)


def test_coupled_implicit_algebraics():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 4))
    m.x, m.z = pyo.Var(m.t, [1, 2], initialize=0), pyo.Var(m.t, [1, 2])
    m.dx = dae.DerivativeVar(m.x)
    m.rate = pyo.Constraint(
        m.t, [1, 2], rule=lambda m, t, i: m.dx[t, i] == i * pyo.cos(m.x[t, 1]) - m.z[t, 3 - i]
    )
    m.law = pyo.Constraint(
        m.t, [1, 2], rule=lambda m, t, i: m.z[t, i] ** 3 + 2 * m.z[t, i] + m.z[t, 3 - i] == i * m.x[t, i]
    )
    assert against_simulator(m, {}).algebraics == ("z[1]", "z[2]")


def test_cstr():
    m = make_model()
    model = mhe.Model.from_pyomo(m, inputs=[m.flow_in, m.conc_in], outputs=[m.conc_out[:, "B"]], dt=0.5)
    run = trajectory(model, [0, 0], 6, {"flow_in": 2, "conc_in[A]": 3, "conc_in[B]": 0})
    assert_close(run["conc[A]"], 2 * (1 - np.exp(-3 * run.t)), 1e-7)
    assert_close(run.y[:, 0] + run["rate_gen[B]"], 3 * (1 - np.exp(-2 * run.t)), 1e-7)


def test_reactor_with_its_initial_amount_in_a_balance():
    experiment = ReactorExperiment({}, 1, 1)
    experiment.create_model()
    m = experiment.model
    for variable, value in ((m.A1, 85), (m.E1, 8), (m.A2, 370), (m.E2, 15), (m.CA[0], 5)):
        variable.value = value
    model = mhe.Model.from_pyomo(m, inputs=[m.T], outputs=[m.CC], dt=0.1)
    run = trajectory(model, [5, 0], 6, [400.0])
    k1, k2 = 85 * np.exp(-8e3 / (8.314 * 400)), 370 * np.exp(-15e3 / (8.314 * 400))
    assert_close(run["CC"], 5 * (1 + (k1 * np.exp(-k2 * run.t) - k2 * np.exp(-k1 * run.t)) / (k2 - k1)), 1e-6)


def test_semibatch_with_switched_profiles():
    data = {f"{name}_meas": {"0": 0, "21600": 0} for name in ("Ca", "Cb", "Cc", "Tr")}
    data |= {"Ca0": 0, "Cb0": 0, "Cc0": 0, "Tc1": 300, "Tc2": 320, "Fa1": 0.003, "Fa2": 0, "experiment": 2}
    with pytest.raises(ValueError, match="'time' is already discretised"):
        mhe.Model.from_pyomo(semibatch.generate_model(data), outputs=["Tr"], dt=60)
    with mock.patch.object(semibatch, "TransformationFactory"):
        m = semibatch.generate_model(data)
    model = mhe.Model.from_pyomo(m, outputs=["Tr"], dt=60)
    assert (model.states, model.algebraics) == (("Ca", "Cb", "Cc", "Vr", "Tr"), ("Tj",))
    assert (model.parameters["k1"], model.bounds["k1"]) == (14, (2, 100))
    x = [1, 2, 3, 1.5, 310]
    for t in (0, 21600):
        slopes = evaluate(model, "rhs", x, t=t, z=[0])
        for name, value, slope in zip(model.states, x, slopes, strict=True):
            m.component(name)[21600].value, m.component(f"d{name}")[21600].value = value, slope
        m.Tj[21600].value = 320
        residuals = [m.component(f"d{name}con")[21600].slack() for name in model.states]
        assert np.allclose(residuals, 0, atol=1e-9) == (t == 21600)
    assert_close(evaluate(model, "rhs", x, t=10799, z=[0])[3], 0.003 * 50 / 1000)


def test_van_der_pol():
    from pyomo.contrib.pynumero.examples.nlp_interface_2 import create_problem

    m = create_problem(0.0, 10.0)
    run = trajectory(mhe.Model.from_pyomo(m, inputs=[m.u], outputs=[m.x], dt=0.5), [0, 1], 8, [0.3])
    expected = solve_ivp(
        lambda t, x: [(1 - x[1] ** 2) * x[0] - x[1] + 0.3, x[0]],
        (0, 4),
        [0, 1],
        t_eval=run.t,
        rtol=1e-10,
        atol=1e-10,
    )
    assert_close(run.x, expected.y.T, 1e-6)
