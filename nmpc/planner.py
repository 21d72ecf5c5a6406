"""From a state to an optimal plan: scales, integration scheme, warm start and the order of solvers."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from arrival_cost.roots import Array
from mhe.integration.dynamics import Dynamics, state_scales
from mhe.integration.schemes import Scheme, inner_layout

from .goal import Goal
from .solvers import Ipopt, Newton, Solution
from .stage import Stage

# Each step of a scheme is paid for in every stage and iteration, so implicit steps take over early.
_MOST_EXPLICIT_STEPS, _MOST_IMPLICIT_STEPS = 16, 4
_INTEGRATION_TOLERANCE = 1e-5
# Scales are chosen again when a state or a set-point is this many times its own.
_OUTGROWN = 10.0


class Situation(NamedTuple):
    """What one solve is given. ``targets`` and ``disturbances`` have a row for each stage."""

    t: float
    x: Array
    p: Array
    previous: Array | None
    targets: Array
    disturbances: Array


class Course(NamedTuple):
    """The planned states after each interval, the inputs over it, and how they were found."""

    x: Array
    u: Array
    violation: float
    solution: Solution


class _Problem:
    def __init__(self, goal: Goal, scheme: Scheme, max_iterations: int) -> None:
        self.stage, self._max_iterations = Stage(goal, scheme), max_iterations
        self.newton = Newton(self.stage)

    @cached_property
    def ipopt(self) -> Ipopt:
        return Ipopt(self.stage, self._max_iterations)


class Planner:
    """Solves one situation after another. After `reset`, no result depends on what it solved before."""

    def __init__(self, goal: Goal, use_newton: bool, max_iterations: int) -> None:
        self._goal, self._use_newton, self._max_iterations = goal, use_newton, max_iterations
        self._problems: dict[Scheme, _Problem] = {}
        self.reset()

    def reset(self) -> None:
        """Forget the warm start."""
        self._windows: Array | None = None
        self._multipliers = np.empty(0)

    def resting_input(self, targets: Array) -> Array:
        """The manipulated inputs to start from: at their set-points, else amid their bounds, else near 0."""
        goal = self._goal
        closed = np.isfinite(goal.lower) & np.isfinite(goal.upper)
        middle = (np.where(closed, goal.lower, 0.0) + np.where(closed, goal.upper, 0.0)) / 2
        wanted = dict(zip(goal.setpoints.names, targets, strict=True))
        chosen = [wanted.get(name, value) for name, value in zip(goal.inputs.names, middle, strict=True)]
        return np.asarray(np.clip(chosen, goal.lower, goal.upper))

    def plan(self, now: Situation, elapsed: int) -> Course:
        """The optimum, ``elapsed`` samples after the last call. On failure only its ``solution`` counts."""
        with np.errstate(all="ignore"):
            course = None
            if self._windows is not None and not self._outgrown(now):
                later = np.minimum(np.arange(self._goal.horizon) + elapsed, self._goal.horizon - 1)
                course = self._solve(now, self._windows[later], warm=True)
            if course is None or course.solution.failure:
                course = self._afresh(now)
            while finer := self._finer_scheme(course):
                start = () if course.solution.failure else (course.x, course.u)
                course = self._afresh(now, finer, *start)
        if course.solution.failure:
            self.reset()
        return course

    def _outgrown(self, now: Situation) -> bool:
        states = np.abs(now.x[: self._goal.nx]) > _OUTGROWN * self._scale[self._problem.stage.window["x"]]
        return bool(states.any() or (np.abs(now.targets) > _OUTGROWN * self._target_scale).any())

    def _finer_scheme(self, course: Course) -> Scheme | None:
        """A better scheme, if the model leaves the choice open and an explicit one is not accurate here."""
        stage, asked = self._problem.stage, self._goal.model._integrator
        method, steps = stage.scheme
        if method != "rk4" or asked.steps is not None:
            return None
        if not course.solution.failure:
            if stage.integration_error(course.solution.variables[stage.index], self._data) <= (
                _INTEGRATION_TOLERANCE
            ):
                return None
            if 2 * steps <= _MOST_EXPLICIT_STEPS * (1 if asked.method == "auto" else 4):
                return Scheme("rk4", 2 * steps)
        return Scheme("radau", 2) if asked.method == "auto" else None

    def _afresh(
        self, now: Situation, scheme: Scheme | None = None, xs: Array | None = None, us: Array | None = None
    ) -> Course:
        """Choose the scales and the scheme, and solve from rest or along the given states and inputs."""
        goal, nx = self._goal, self._goal.nx
        if xs is None or us is None:
            u = self.resting_input(now.targets[0]) if now.previous is None else now.previous
            xs, us = np.tile(now.x[:nx], (goal.horizon, 1)), np.tile(u, (goal.horizon, 1))
        dynamics, x_size, u_size, z = self._survey(now, xs, us)
        scheme = scheme or self._affordable(dynamics.scheme)
        if scheme not in self._problems:
            self._problems[scheme] = _Problem(goal, scheme, self._max_iterations)
        self._problem = self._problems[scheme]
        stage, z_size = self._problem.stage, dynamics.scale[len(now.x) :]
        place = stage.window

        windows, self._scale = np.zeros(stage.index.shape), np.ones(place.size)
        windows[:, place["x"]], windows[:, place["u"]], windows[:, place["z"]] = xs, us, z
        windows[:, place["inner"]] = [inner_layout(scheme, x, z) for x in xs]
        windows[:, : stage.shared] = np.vstack([np.r_[us[0], now.x[:nx]], windows[:-1, -stage.shared :]])
        windows[:, place["move"]] = us - windows[:, place["u_before"]]
        sizes = {"u_before": u_size, "move": u_size, "u": u_size, "x_before": x_size, "x": x_size}
        for name, size in (sizes | {"z": z_size, "inner": inner_layout(scheme, x_size, z_size)}).items():
            self._scale[place[name]] = size
        self._weigh(now, windows)
        return self._solve(now, windows, warm=False)

    def _affordable(self, scheme: Scheme) -> Scheme:
        asked = self._goal.model._integrator
        if asked.steps is None and scheme.method == "radau":
            return Scheme("radau", min(scheme.steps, _MOST_IMPLICIT_STEPS))
        if asked.method == "auto" and scheme.steps > _MOST_EXPLICIT_STEPS:
            return Scheme("radau", 2)
        return scheme

    def _survey(self, now: Situation, xs: Array, us: Array) -> tuple[Dynamics, Array, Array, Array]:
        """The dynamics near here, the sizes of the states and the inputs, and the algebraic variables."""
        goal, nx = self._goal, self._goal.nx
        model = goal.model._replaced(parameters=dict(zip(goal.model.parameters, now.p.tolist(), strict=True)))
        wanted = dict(zip(goal.setpoints.names, np.abs(now.targets).max(axis=0), strict=True))
        seen = np.maximum(np.abs(now.x), [wanted.get(name, 0.0) for name in model.states])
        seen[:nx] = np.maximum(seen[:nx], np.abs(xs).max(axis=0))
        u = np.empty(len(model.inputs))
        u[goal.moved], u[goal.measured] = us[0], now.disturbances[0]
        dynamics = Dynamics(model, now.x, state_scales(model, seen), u, compiled=False)
        z = dynamics.settle(now.x, u, now.t)

        # A state near zero takes its size from what the other states and the inputs do to it in a sample.
        reached, by_state = dynamics.transition(u, now.t, model.dt).linearise(now.x)
        span = np.where(np.isfinite(goal.upper - goal.lower), goal.upper - goal.lower, 0.0)
        u_size = np.array([model.scales.get(name, 0.0) for name in goal.inputs.names])
        u_size = np.where(u_size > 0, u_size, np.maximum(np.abs(us).max(axis=0), 0.01 * span))
        by_input = np.empty((len(u_size), len(seen)))
        for k, nudge in enumerate(1e-4 * np.where(u_size > 0, u_size, 1.0)):
            nudged = u + nudge * (np.arange(len(u)) == goal.moved[k])
            by_input[k] = np.abs(dynamics.transition(nudged, now.t, model.dt)(now.x) - reached) / nudge
        by_state, by_input, reached = (
            np.where(np.isfinite(a), abs(a), 0.0) for a in (by_state, by_input, reached)
        )
        x_size = state_scales(model, seen, np.maximum(reached, 0.01 * (by_state @ seen + u_size @ by_input)))
        # An input is at least as large as it must be to move some state by a tenth over the horizon.
        reach = 10 * goal.horizon * (by_input / x_size).max(axis=1)
        needed = np.where(reach > 0, 1 / reach, 0.0)
        u_size = np.maximum(u_size, np.where(span > 0, np.minimum(needed, span), needed))
        return (
            dynamics,
            x_size[:nx],
            np.where(u_size > 0, u_size, 1.0),
            np.where(np.isfinite(z), z, dynamics.z),
        )

    def _weigh(self, now: Situation, windows: Array) -> None:
        """Bring the cost, the limits and the residuals to order 1, and set the data and bounds that stay."""
        goal, stage = self._goal, self._problem.stage
        place, given, scale = stage.window, stage.data, self._scale
        self._data = data = np.ones((goal.horizon, given.size))
        data[:-1, given["last"]], data[:, given["scale"]] = 0.0, scale
        self._fill(now)
        target_scale, limit_scale, _ = stage.sensitivities(windows / scale, data)
        self._target_scale = np.maximum(target_scale, np.abs(now.targets).max(axis=0))
        scale[place["margin"]] = scale[place["excess"]] = limit_scale
        data[:, given["scale"]] = scale
        data[:, given["rows"]] = 1 / stage.sensitivities(windows / scale, data)[2]
        tracking = np.maximum(goal.weights, goal.terminal.diagonal()) * self._target_scale**2
        data[:, given["gain"]] = 1 / max(tracking.max(), (goal.move_weights * scale[place["u"]] ** 2).max())
        limits = np.nan_to_num(stage.limits(windows / scale, data))
        windows[:, place["margin"]], windows[:, place["excess"]] = np.maximum([-limits, limits], 0.0)

        lower, upper = np.full(windows.shape, -np.inf), np.full(windows.shape, np.inf)
        lower[:, place["margin"]] = lower[:, place["excess"]] = 0.0
        lower[:, place["move"]] = upper[:, place["move"]] = 0.0
        moving = slice(goal.control_horizon)
        lower[moving, place["move"]], upper[moving, place["move"]] = goal.fall, goal.rise
        lower[moving, place["u"]], upper[moving, place["u"]] = goal.lower, goal.upper
        self._lower, self._upper = self._chained(lower), self._chained(upper)

    def _fill(self, now: Situation) -> None:
        goal, given, data = self._goal, self._problem.stage.data, self._data
        data[:, 0] = now.t + goal.model.dt * np.arange(goal.horizon)
        data[:, given["target"]], data[:, given["disturbance"]] = now.targets, now.disturbances
        data[:, given["unknown"]], data[:, given["p"]] = now.x[goal.nx :], now.p
        data[0, given["moves"]] = now.previous is not None

    def _chained(self, windows: Array) -> Array:
        """The scaled vector of all variables."""
        scaled, shared = windows / self._scale, self._problem.stage.shared
        return np.concatenate([scaled[0, :shared], scaled[:, shared:].ravel()])

    def _solve(self, now: Situation, windows: Array, warm: bool) -> Course:
        problem, goal = self._problem, self._goal
        stage, place = problem.stage, problem.stage.window
        self._fill(now)
        guess, lower, upper = self._chained(windows), self._lower.copy(), self._upper.copy()
        before = windows[0, place["u"]] if now.previous is None else now.previous
        start = np.concatenate([before, now.x[: goal.nx]]) / self._scale[: stage.shared]
        guess[: stage.shared] = lower[: stage.shared] = upper[: stage.shared] = start
        if now.previous is None:
            lower[place["move"]], upper[place["move"]] = -np.inf, np.inf
        newton = self._use_newton and problem.newton.suits

        solution = None
        if newton and warm:
            solution = problem.newton(guess, self._multipliers, lower, upper, self._data)
        if solution is None or solution.failure:
            solution = problem.ipopt(guess, lower, upper, self._data)
            if newton and not solution.failure:
                # An interior point stops just short of its bounds. A last step puts it on them.
                exact = problem.newton(solution.variables, solution.multipliers, lower, upper, self._data)
                solution = solution if exact.failure else solution._replace(variables=exact.variables)
        scaled = solution.variables[stage.index]
        self._windows, self._multipliers = scaled * self._scale, solution.multipliers
        violation = float(scaled[:, place["excess"]].max(initial=0.0))
        return Course(self._windows[:, place["x"]], self._windows[:, place["u"]], violation, solution)
