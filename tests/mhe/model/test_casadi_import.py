import pickle

import casadi as ca
import numpy as np
import pytest
from equations import assert_close, evaluate, trajectory

import mhe

both_kinds = pytest.mark.parametrize("kind", [ca.SX, ca.MX])


@both_kinds
def test_expressions_take_their_symbols_names(kind):
    c, T, q, k, E, t = kind.sym("c", 2), *map(kind.sym, ("T", "q", "k", "E", "time"))
    model = mhe.Model.from_casadi(
        x=ca.vertcat(c, T),
        u=q,
        p=[k, E],
        t=t,
        ode=ca.vertcat(-k * c, q + E * t),
        outputs={"total": ca.sum1(c), "c": c, "T": "T"},
        constraints=[T - 10],
        parameters={"E": 3, "k": 2},
        bounds={"T": (0, None)},
        dt=0.1,
    )
    assert (model.states, model.inputs) == (("c_0", "c_1", "T"), ("q",))
    assert model.outputs == ("total", "c_0", "c_1", "T")
    assert_close(evaluate(model, "rhs", [1, 2, 3], [4], t=5), [-2, -4, 19])
    assert_close(evaluate(model, "outputs", [1, 2, 3], [4]), [3, 1, 2, 3])
    assert_close(evaluate(model, "constraints", [1, 2, 3], [4]), [-7])
    assert_close(evaluate(model.with_unknown("k"), "rhs", [1, 2, 3, 10], [4]), [-10, -20, 4, 0])


@both_kinds
@pytest.mark.parametrize("labels", [None, ["p", "x", "u"], ["k", "x", "q"]])
def test_functions_by_position_or_name(kind, labels):
    x, u, p = kind.sym("x", 2), kind.sym("u"), kind.sym("p")
    if labels:
        step = ca.Function("f", [p, x, u], [x * u + p], labels, ["next"])
    else:
        step = ca.Function("f", [x, u, p], [x * u + p])
    sensors = ca.Function("h", [x], [x[0] * x[1], x[1]], ["state"], ["product", "second"])
    model = mhe.Model.from_casadi(
        step=step, outputs=sensors, states=["a", "b"], inputs=["q"], parameters={"k": 7}
    )
    assert (model.continuous, model.outputs) == (False, ("product", "second"))
    assert_close(evaluate(model, "rhs", [1, 2], [3]), [10, 13])
    assert_close(evaluate(model, "outputs", [4, 2], [3]), [8, 2])


@both_kinds
def test_an_integrator_dictionary_gives_casadis_own_solution(kind):
    x, z, p, u = kind.sym("x", 2), kind.sym("z"), kind.sym("p"), kind.sym("u")
    dae = {"x": x, "z": z, "p": p, "u": u, "ode": ca.vertcat(z - p * x[0], u - x[0]), "alg": z**3 + z - x[1]}
    model = mhe.Model.from_casadi(**dae, states=["a", "b"], parameters=[0.4], outputs=["z"], dt=1)
    end = ca.integrator("i", "idas", dae, 0, 2, {"abstol": 1e-10, "reltol": 1e-10})(x0=[1, 2], p=0.4, u=0.3)
    run = trajectory(model, [1, 2], 3, [0.3])
    assert_close([*run.x[-1], *run.y[-1]], ca.vertcat(end["xf"], end["zf"]).full().ravel(), 1e-7)


def tabulated(kind, method):
    grid = np.linspace(-5, 5, 11)
    x, table = kind.sym("x"), ca.interpolant("table", method, [grid], -0.5 * grid)
    return mhe.Model.from_casadi(x, ode=table(x), outputs=["x"], dt=0.2)


def with_linear_solver():
    x = ca.MX.sym("x")
    rate = ca.solve(ca.MX(ca.DM([[3, 1], [1, 1]])), ca.vertcat(-x, 0), "qr")[0]
    return mhe.Model.from_casadi(x, ode=rate, outputs=["x"], dt=0.2)


def with_rootfinder():
    x, z = ca.MX.sym("x"), ca.MX.sym("z")
    root = ca.rootfinder("root", "newton", {"x": z, "p": x, "g": 2 * z + x})
    return mhe.Model.from_casadi(x, ode=root(x0=0, p=x)["x"], outputs=["x"], dt=0.2)


def with_integrator():
    x = ca.MX.sym("x")
    flow = ca.integrator("flow", "rk", {"x": x, "ode": -0.5 * x}, 0, 0.2)
    return mhe.Model.from_casadi(x, step=flow(x0=x)["xf"], outputs=["x"], dt=0.2)


@pytest.mark.parametrize(
    "build",
    [
        lambda: tabulated(ca.SX, "linear"),
        lambda: tabulated(ca.MX, "bspline"),
        with_linear_solver,
        with_rootfinder,
        with_integrator,
    ],
)
def test_what_cannot_be_expanded_still_estimates(build):
    """Each of these is dx/dt = -x / 2."""
    y, tuning = np.random.default_rng(0).normal(1, 0.1, 6), {"x0": [2], "P0": 1, "Q": 0.01, "R": 0.01}
    expected = mhe.EKF(mhe.Model.linear(np.exp(-0.1), dt=0.2), **tuning).run(y)
    result = mhe.EKF(pickle.loads(pickle.dumps(build())), **tuning).run(y)
    assert_close(result.x, expected.x, 1e-5)
    assert_close(result.P, expected.P, 1e-5)


def test_bad_arguments():
    x, k, m = ca.SX.sym("x", 2), ca.SX.sym("k"), ca.MX.sym("m")
    for error, message, arguments in [
        (ValueError, r"ode uses the symbol 'k'.*Add it", {"ode": k * x}),
        (ValueError, r"p holds 'k'. Give parameters=", {"p": k}),
        (ValueError, r"states has 1 names, but x holds x_0, x_1", {"states": ["a"]}),
        (ValueError, r"puts 'x_1' in another place", {"states": ["x_1", "x_0"]}),
        (ValueError, r"ode returned 1 expressions.*2 states", {"ode": x[0]}),
        (ValueError, r"occurs twice", {"u": x[0]}),
        (
            ValueError,
            r"ode takes \(i0\[1\]\), but the model has \(x\[2\]",
            {"ode": ca.Function("f", [k], [k])},
        ),
        (
            ValueError,
            r"outputs takes.*name its inputs",
            {"u": ca.SX.sym("u"), "p": k, "parameters": [1], "outputs": ca.Function("h", [x, k], [k * x])},
        ),
        (ValueError, r"needs the states", {"x": None}),
        (ValueError, r"either ode=", {"ode": None}),
        (TypeError, r"mix SX and MX", {"u": m}),
        (TypeError, r"x must be plain CasADi symbols", {"x": 2 * x}),
        (TypeError, r"ode must be a CasADi Function, or SX expressions.*not MX", {"ode": m}),
        (TypeError, r"horizon", {"horizon": 3}),
    ]:
        with pytest.raises(error, match=message):
            mhe.Model.from_casadi(**{"x": x, "ode": -x, "outputs": x[0], "dt": 1, **arguments})
