"""The time of a closed-loop step, MHE plus NMPC, beside do-mpc's MHE plus MPC.

    python benchmarks/closed_loop.py [--steps 300]

An exothermic CSTR is held at its unstable point, and then moved, from its temperature alone. Each tool runs
its own loop on the same noise, and they take their steps in turn, on one thread. All have the same discrete
model, horizons, weights and input bounds. The plant's own time is left out.
"""

import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

import argparse  # noqa: E402
import warnings  # noqa: E402
from time import perf_counter  # noqa: E402

import casadi as ca  # noqa: E402
import numpy as np  # noqa: E402

import mhe  # noqa: E402
import nmpc  # noqa: E402

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import do_mpc

DT, WINDOW, HORIZON = 0.05, 10, 20
START, GUESS, U0 = [0.5, 350.0], [0.55, 349.0], 300.0
P0, Q, R = np.array([0.01, 1.0]), np.array([1e-6, 1e-2]), 0.25
MOVE_WEIGHT, COOLANT = 0.1, (280.0, 320.0)
QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}


def setpoint(t):
    return 350.0 if t < 7.475 else 360.0


def advance(x, coolant):
    """One RK4 step of the reactor of Seborg, Edgar and Mellichamp."""

    def rates(x):
        reaction = 7.2e10 * ca.exp(-8750 / x[1]) * x[0]
        return ca.vertcat(1 - x[0] - reaction, 350 - x[1] + 209.2 * reaction + 2.092 * (coolant - x[1]))

    k1 = rates(x)
    k2 = rates(x + DT / 2 * k1)
    k3 = rates(x + DT / 2 * k2)
    return x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + DT * k3))


MODEL = mhe.Model(
    states=["CA", "T"],
    inputs=["Tc"],
    step=lambda x, u, p: advance(ca.vertcat(x.CA, x.T), u.Tc),
    outputs=["T"],
    bounds={"CA": (0, None), "Tc": COOLANT},
    dt=DT,
)


def ours(solver):
    estimator = mhe.MHE(MODEL, horizon=WINDOW, x0=GUESS, P0=P0, Q=Q, R=R)
    controller = nmpc.NMPC(
        MODEL,
        horizon=HORIZON,
        setpoints={"T": setpoint},
        move_weights={"Tc": MOVE_WEIGHT},
        u0=[U0],
        solver=solver,
    )

    def step(y):
        estimate = estimator.step(y)
        u = controller.step(estimate)
        estimator.apply(u)
        return estimate.x, u

    return step


def peer_model(noisy):
    model = do_mpc.model.Model("discrete", "SX")
    x = model.set_variable("_x", "x", (2, 1))
    # For the estimator the input is known, not a variable to fit.
    coolant = model.set_variable("_tvp" if noisy else "_u", "Tc")
    if noisy:
        model.set_meas("T", x[1], meas_noise=True)
    else:
        model.set_variable("_tvp", "target")
    model.set_rhs("x", advance(x, coolant), process_noise=noisy)
    model.setup()
    return model


def peer():
    applied = [U0] * WINDOW
    estimator = do_mpc.estimator.MHE(peer_model(True))
    estimator.set_param(n_horizon=WINDOW, t_step=DT, meas_from_data=True, nlpsol_opts=QUIET)
    estimator.set_default_objective(np.diag(1 / P0), np.array([[1 / R]]), P_w=np.diag(1 / Q))
    estimator.bounds["lower", "_x", "x"] = np.array([0.0, -np.inf])
    inputs = estimator.get_tvp_template()

    def past_inputs(t):
        inputs.master = ca.DM([*applied[-WINDOW:], applied[-1]])
        return inputs

    estimator.set_tvp_fun(past_inputs)
    estimator.setup()

    model = peer_model(False)
    controller = do_mpc.controller.MPC(model)
    controller.set_param(n_horizon=HORIZON, t_step=DT, nlpsol_opts=QUIET)
    error = (model.x["x"][1] - model.tvp["target"]) ** 2
    controller.set_objective(mterm=error, lterm=error)
    controller.set_rterm(Tc=MOVE_WEIGHT)
    controller.bounds["lower", "_u", "Tc"], controller.bounds["upper", "_u", "Tc"] = COOLANT
    controller.bounds["lower", "_x", "x"] = np.array([0.0, -np.inf])
    targets = controller.get_tvp_template()

    def coming_targets(t):
        targets.master = ca.DM([setpoint(np.ravel(t)[0] + k * DT) for k in range(HORIZON + 1)])
        return targets

    controller.set_tvp_fun(coming_targets)
    controller.setup()
    controller.u0 = np.array([U0])
    for part in (estimator, controller):
        part.x0 = np.array(GUESS)
        part.set_initial_guess()

    def step(y):
        x = estimator.make_step(y[:, None])
        u = controller.make_step(x).ravel()
        applied.append(u[0])
        return x.ravel(), u

    return step


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=300)
    steps = parser.parse_args().steps
    warnings.simplefilter("ignore", FutureWarning)  # do-mpc calls NumPy on CasADi's types
    tools = {"do-mpc": peer(), "mhe-toolbox": ours("auto"), "mhe-toolbox, NMPC by Ipopt": ours("ipopt")}
    plants = {name: mhe.Plant(MODEL, x0=START, Q=Q, R=R) for name in tools}
    rows = {name: [] for name in tools}
    for _ in range(steps):
        for name, step in tools.items():
            plant = plants[name]
            y = plant.measure()
            began = perf_counter()
            x, u = step(y)
            seconds = perf_counter() - began
            rows[name].append((seconds, x[1] - plant.x[1], plant.x[1] - setpoint(plant.t)))
            plant.advance(u)

    print("| Tool | Median (ms) | 99th percentile (ms) | Speed-up | Estimation RMSE (K) | Control RMSE (K) |")
    print("|---|---|---|---|---|---|")
    reference = np.median(np.array(rows["do-mpc"])[1:, 0])
    for name, figures in rows.items():
        seconds, *errors = np.array(figures)[1:].T
        median, worst = np.percentile(seconds, [50, 99])
        estimation, control = np.sqrt(np.square(errors).mean(axis=1))
        print(
            f"| {name} | {1e3 * median:.2f} | {1e3 * worst:.2f} | {reference / median:.1f} "
            f"| {estimation:.3f} | {control:.3f} |"
        )


if __name__ == "__main__":
    main()
