"""MHE in acados with a fixed arrival weight. Reads measurements and writes times and estimates, as JSON lines."""

import json
import os
import sys
import time

import casadi as ca
import numpy as np
from acados.acados_template import AcadosOcp, AcadosOcpSolver
from problems import DT, PROBLEMS


def build(problem, method):
    step, outputs = problem.functions()
    nx, ny = len(problem.start), len(problem.R)
    x, w = ca.SX.sym("x", nx), ca.SX.sym("w", nx)
    ocp = AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u, model.disc_dyn_expr = "mhe", x, w, step(x) + w
    ocp.dims.N = problem.horizon
    cost.cost_type_0 = cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
    model.cost_y_expr_0 = ca.vertcat(outputs(x), w, x)
    model.cost_y_expr, model.cost_y_expr_e = ca.vertcat(outputs(x), w), outputs(x)
    # acados multiplies all but the last stage's cost by the time step.
    cost.W_0 = np.diag(1 / np.r_[problem.R, problem.Q, problem.P0]) / DT
    cost.W, cost.W_e = np.diag(1 / np.r_[problem.R, problem.Q]) / DT, np.diag(1 / problem.R)
    cost.yref_0, cost.yref, cost.yref_e = np.zeros(ny + 2 * nx), np.zeros(ny + nx), np.zeros(ny)
    for suffix in ("_0", "", "_e"):
        for name, value in (("idxbx", np.arange(nx)), ("lbx", np.zeros(nx)), ("ubx", np.full(nx, 1e3))):
            setattr(limits, name + suffix, value)
    options.tf, options.integrator_type, options.nlp_solver_type = problem.horizon * DT, "DISCRETE", method
    options.qp_solver, options.hessian_approx = "PARTIAL_CONDENSING_HPIPM", "GAUSS_NEWTON"
    return AcadosOcpSolver(ocp, json_file="mhe.json"), step


def main():
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # acados and its build print a great deal
    problem = PROBLEMS[sys.argv[1]]
    solver, step = build(problem, sys.argv[2])
    last, zeros = problem.horizon, np.zeros(len(problem.start))
    trajectory, window = [problem.guess] * (last + 1), []
    for line in sys.stdin:
        seconds, estimates = [], []
        for y in json.loads(line):
            window = [*(window or [y] * (last + 1))[1:], y]
            for j, x in enumerate(trajectory):
                solver.set(j, "x", x)
                solver.set(j, "yref", np.concatenate([window[j], *[zeros] * (j < last), *[x] * (j == 0)]))
            start = time.perf_counter()
            solver.solve()
            seconds.append(time.perf_counter() - start)
            trajectory = [solver.get(j, "x") for j in range(1, last + 1)]
            estimates.append(trajectory[-1].tolist())
            trajectory.append(step(trajectory[-1]).full().ravel())
        print(json.dumps([seconds, estimates]), file=answers, flush=True)


main()
