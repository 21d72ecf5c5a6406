"""Moving horizon estimation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from arrival_cost import Belief, Rule
from arrival_cost.kalman import Correction, correct, linearised, predict
from arrival_cost.roots import Array, root_of

from ..arguments import Vector, choice, listed, positive, vector, whole
from ..compiled.kernel import DONE, UNDETERMINED, Kernel
from ..compiled.packing import pack_timeline
from ..estimator import Estimator, State
from ..model.model import Model
from ..noise.joint import NoiseLike, Timeline
from ..noise.laws import Gaussian, HeavyTailed, Uniform
from ..noise.mixture import GaussianMixture
from ..results import CAPPED, CONVERGED, Estimate, Result
from ..solvers.ipopt import Ipopt, Solution
from . import arrival as arrival_costs
from .late import enter_late
from .modes import needs_search, search_modes
from .problem import Problem
from .stages import Stages
from .weighing import Adaptation, nominal
from .window import Window

LONGEST_HORIZON = 100_000
_LARGEST_WORKSPACE = 8e9
# Without a prior, a state whose standard deviation is above this many scales is not determined.
_UNDETERMINED = 1e3
# After a failed solve, a reading this many standard deviations and scales off is taken for the cause.
_GROSS = 100.0
# A fall-back estimate this many scales from x0 is taken for a blow-up.
_ASTRAY = 1e4
_COMPILED, _FALL_BACK = "gauss-newton", "filter"


class MHE(Estimator):
    """Moving horizon estimation: the most probable trajectory over a sliding window, within the bounds.

    At sample ``k``, with ``s = max(0, k - horizon)``, it minimises over ``x[s..k]``::

        |x[s] - prior|^2 / P  +  sum(j = s..k) |y[j] - h(x[j])|^2 / R  +  sum(j = s..k-1) |x[j+1] - f(x[j])|^2 / Q

    where ``(prior, P)``, the arrival cost, is the belief about ``x[s]`` from the samples before ``s``.

    Args:
        model: The process.
        x0: The belief's mean at the first sample, before its measurement.
        P0: Its covariance.
        Q: The noise added over one ``dt``: a covariance, `Gaussian`, `Huber`, `StudentT` or `Schedule`.
        R: The measurement noise, in the same forms.
        horizon: The intervals in the window, which holds one sample more. None keeps every sample.
        arrival: ``"ekf"``, ``"ukf"``, ``"pf"``, ``"smoothing"``, ``"fixed"``, ``"none"``, or a rule object.
        solver: ``"auto"``, ``"gauss-newton"`` (compiled), ``"ipopt"`` or ``"cyipopt"``.
        solver_options: Options for Ipopt, such as ``{"linear_solver": "ma27"}``.
        max_iterations: A cap on the iterations of a step; 1 gives the real-time iteration.
        max_time: A cap on the solver's seconds in a step. The iteration under way is finished.

    Example:
        >>> model = Model.linear([[0.9]], bounds={"x1": (0, None)})
        >>> MHE(model, horizon=5, x0=1.0, P0=1.0, Q=0.01, R=1.0).run([-3.0, -1.0]).x.tolist()
        [[0.0], [0.0]]
    """

    # The compiled solver. `_kernel`, the whole step, is the same object if the arrival cost is compiled too.
    _solver_kernel: Kernel | None = None

    def __init__(
        self,
        model: Model,
        *,
        x0: Vector,
        P0: Vector,
        Q: NoiseLike,
        R: NoiseLike,
        horizon: int | None = 10,
        arrival: str | Rule = "ekf",
        solver: str = "auto",
        solver_options: Mapping[str, Any] | None = None,
        max_iterations: int | None = None,
        max_time: float | None = None,
    ) -> None:
        self._horizon = (
            None if horizon is None else whole(horizon, "horizon (if not None)", 0, LONGEST_HORIZON)
        )
        self._solver = choice(solver, "solver", ("auto", _COMPILED, "ipopt", "cyipopt"))
        self._compile = solver in ("auto", _COMPILED)
        self._max_iterations = (
            None if max_iterations is None else whole(max_iterations, "max_iterations", 1, 10**6)
        )
        self._max_time = None if max_time is None else positive(max_time, "max_time")
        general = "cyipopt" if solver == "cyipopt" else "ipopt"
        self._ipopt = Ipopt(general, solver_options or {}, self._max_iterations, self._max_time)
        super().__init__(model, x0=x0, P0=P0, Q=Q, R=R)
        self._rule = arrival_costs.rule_from(arrival, len(model.states))
        self._adaptation = self._adapted()
        if solver == _COMPILED and (obstacle := self._obstacle(self._Q, self._R)):
            raise ValueError(_refusal(obstacle))
        # One stage more than the window, for the sample that arrives or is amended.
        self._stages = Stages(model, self._affordable(32 if self._horizon is None else self._horizon + 2))

        adapted = self._outputs if self._adaptation.sensors else self._states
        shares = {adapted.names[channel]: len(parts) for channel, parts, _ in self._adaptation}
        terms = [term for law in self._R.laws for term in law.terms if isinstance(term.law, HeavyTailed)]
        self._heavy = sorted(
            {term.channels[0] for term in terms if model.outputs[term.channels[0]] not in shares}
        )
        self._finish(_COMPILED, {**{model.outputs[channel]: None for channel in self._heavy}, **shares})

    @property
    def horizon(self) -> int | None:
        """The intervals in a full window."""
        return self._horizon

    @property
    def window(self) -> Window:
        """The smoothed trajectory of the latest window."""
        stages, problem, model = self._stages, self._problem, self.model
        points = zip(stages.x, stages.u, stages.t, strict=True)
        z = np.reshape([self._dynamics.maps.algebraics(*point) for point in points if model.algebraics], -1)
        weights = np.where(np.isnan(stages.y), np.nan, 1.0)
        if problem.reweighted:
            weights[:] = np.reshape([problem.sample_weights(j) for j in range(len(stages))], weights.shape)
        by_name = dict(zip(model.outputs, weights.T, strict=True))
        z = z.reshape(len(stages), len(model.algebraics))
        return Window(model, stages.t.copy(), stages.x.copy(), z, stages.y.copy(), by_name)

    def amend(self, t: float, y: Vector) -> Estimate:
        """Enter a late measurement at its sampling time ``t``, and return the revised latest estimate.

        NaN in ``y``, or a name left out of a dict, leaves that channel as it was. On a linear model the
        outcome is that of a punctual measurement.
        """
        late = self._measurements(vector(y, self._outputs, "y", dict.fromkeys(self.model.outputs, np.nan)))
        stages, before = self._stages, self._state()
        self._make_room()
        try:
            with np.errstate(all="ignore"):
                first = enter_late(self._problem, self._clock, t, late)
                # The filtered estimates from then on lack it, and the arrival cost will restart from them.
                count = len(stages)
                for end in range(first + 1, count) if self._horizon is not None else ():
                    stages.extent[0] = end
                    solved = self._solve()[1].P is not None
                    stages.filtered[-1] = stages.x[-1] if solved else np.nan
                stages.extent[0] = count
                name, solution = self._solve()
                if solution.P is None:
                    raise ValueError(
                        f"No trajectory fits the measurement for t = {t:g} ({solution.failure}), so it was not "
                        "entered. Check its value and unit."
                    )
                return self._report(name, solution, self._slide(next_is_solved=True))
        except BaseException:
            self._load(before)
            raise

    def _adapted(self) -> Adaptation:
        return Adaptation()

    def _accepted(self, noise: Timeline) -> Timeline:
        for term in (term for law in noise.laws for term in law.terms):
            if isinstance(term.law, GaussianMixture | Uniform):
                raise ValueError(
                    f"{noise.argument} holds a {type(term.law).__name__}, which MHE does not take. "
                    "Use mhe.ExtendedMHE, with the same arguments."
                )
        return self._solvable(noise)

    def _solvable(self, noise: Timeline) -> Timeline:
        if self._solver == _COMPILED and _has_bounds(noise):
            raise ValueError(_refusal(f"bounds on the noise in {noise.argument}"))
        return noise

    def _obstacle(self, *noises: Timeline) -> str:
        """What keeps this problem off the compiled solver."""
        if self.model._equations.constraints.size1_out(0):
            return "nonlinear constraints"
        if not self._adaptation.normalised:
            return "the thesis's objective"
        return "bounds on the noise" if any(map(_has_bounds, noises)) else ""

    def _settings(self) -> State:
        return {"horizon": self._horizon, "arrival": self._rule, "solver": self._layout.solver}

    def _identity(self) -> State:
        return {**super()._identity(), "horizon": self._horizon, "arrival": type(self._rule).__name__}

    @property
    def _problem(self) -> Problem:
        return Problem(self._stages, self._dynamics, self._Q, self._R, self._adaptation)

    def _begin(self) -> None:
        self._stages.restart(self._initial)
        self._adaptation.reset()
        getattr(self._rule, "reset", lambda: None)()

    def _oldest_time(self) -> float:
        return float(self._stages.t[0])

    def _state(self) -> State:
        row, layout = self._row, self._layout
        latest = {
            "innovation": row[layout.innovation].copy(),
            "innovation_cov": row[layout.innovation_cov].copy(),
        }
        return {**self._stages.state(), **latest, "shares": self._adaptation.shares.copy()}

    def _load(self, state: State) -> None:
        stages = self._stages
        if self._horizon is None and len(state["t"]) >= len(stages.samples):
            self._make_room(len(state["t"]))
        stages.load(state)
        self._adaptation.shares[:] = state["shares"]
        if len(stages):
            self._open_row(
                stages.y[-1], stages.u[-1], stages.t[-1], state["innovation"], state["innovation_cov"]
            )

    # The compiled path.

    def _sync(self) -> None:
        stages, adaptation, kernel = self._stages, self._adaptation, self._solver_kernel
        rule = arrival_costs.compiled_form(self._rule, len(stages.mean))
        form = {"capacity": len(stages.samples), "reweighted": self._problem.reweighted}
        if not self._compile or self._obstacle(self._Q, self._R):
            kernel = None
        elif kernel is None or any(kernel.fields[name] != value for name, value in form.items()):
            arrays = {
                name: getattr(stages, name) for name in ("samples", "iterate", "extent", "mean", "root")
            }
            kernel = Kernel.build(
                "horizon",
                self,
                horizon=-1 if self._horizon is None else self._horizon,
                max_iterations=self._max_iterations or 0,
                max_time=self._max_time or np.inf,
                heavy=np.array(self._heavy, dtype=float),
                heavy_count=len(self._heavy),
                adaptive=adaptation.packed(),
                shares=adaptation.shares,
                share_count=len(adaptation.shares),
                **(arrays | form | (rule or {})),
            )
        if kernel is not None:
            packed = (
                pack_timeline(noise, adaptation.channels(noise is self._R)) for noise in (self._Q, self._R)
            )
            kernel = kernel if kernel.sync(*packed) else None
        self._solver_kernel, self._kernel = kernel, rule and kernel or None
        self._layout = self._layout.for_solver(_COMPILED if kernel else self._ipopt.name)
        self._share_record()

    def _share_record(self) -> None:
        if self._kernel is not None:
            times, smoothed = self._stages.record or (np.empty(0), np.empty(0))
            self._kernel.set(record_count=len(times), record_t=times, record_x=smoothed)

    def _run(self, ys: Array, us: Array, times: Array, given: bool) -> Result:
        stages, smoothed = self._stages, np.full((len(ys), len(self.model.states)), np.nan)
        stages.record, stages.extent[2] = (times - 2 * np.spacing(np.abs(times)), smoothed), 0
        self._share_record()
        try:
            result = super()._run(ys, us, times, given)
            stages.write_record(len(stages))
        finally:
            stages.record = None
            self._share_record()
        result.smoothed = smoothed
        return result

    def _rescue(self, outcome: int) -> Estimate:
        # The row still has the previous estimate, unless the solve itself went through.
        row, layout, stages = self._row, self._layout, self._stages
        if outcome == UNDETERMINED:
            return self._report(_COMPILED, self._compiled_solution(), [])
        with np.errstate(all="ignore"):
            prediction = self._problem.prior  # all there is to know in a window of one sample
            if len(stages) > 1:
                prediction = self._prediction(stages.held[-2], stages.t[-2], stages.h[-1])
            update = self._correction(prediction, stages.y[-1], row[layout.u], row[0])
            return self._conclude(self._solve_general(prediction, int(row[2])), prediction, update, [])

    def _compiled_solution(self) -> Solution:
        row, nx = self._row, len(self.model.states)
        return Solution(row[self._layout.P].reshape(nx, nx).copy(), int(row[2]), capped=row[1] == CAPPED)

    # The general path, which does the same in Python and handles all that is out of the ordinary.

    def _sample(self, y: Array, u: Array, t: float) -> Estimate:
        stages, troubles = self._stages, []
        self._make_room()
        h = self._clock.interval(self._clock.now, t) if len(stages) else 0.0
        prediction = self._prediction(self._u, self._clock.now, h)
        if not prediction.is_finite():
            troubles.append("the model gave no finite prediction, so the window started again")
            prediction, h = self._restart_belief(), 0.0
            stages.restart(prediction)
        update = self._correction(prediction, y, u, t)

        mean, R = nominal(self._R.at(t))
        expected = mean + np.nan_to_num(update.innovation * R.diagonal() / update.innovation_cov.diagonal())
        x, w = np.clip(prediction.mean, self._lower, self._upper), 0.0
        if len(stages):
            stages.held[-1], w = self._u, nominal(self._Q.at(self._clock.now), h / self.model.dt).mean
        stages.insert(len(stages), t=t, h=h, y=y, u=u, held=u, x=x, w=w, v=expected)
        try:
            troubles += self._slide(next_is_solved=len(stages) > 2)
        except BaseException:
            stages.extent[0] -= 1
            raise
        self._open_row(y, u, t, update.innovation, update.innovation_cov)
        return self._conclude(self._solve(prediction), prediction, update, troubles)

    def _prediction(self, u: Array, t: float, h: float) -> Belief:
        """The belief one interval after the latest estimate; the first belief if ``h`` is 0."""
        if h == 0:
            return self._problem.prior
        x, P = self._row[self._layout.x], self._row[self._layout.P]
        latest = Belief.from_root(x.copy(), root_of(P.reshape(len(x), -1)))
        mean, Q = nominal(self._Q.at(t), h / self.model.dt)
        return predict(linearised(latest, self._dynamics.transition(u, t, h)), Q, mean)

    def _correction(self, prediction: Belief, y: Array, u: Array, t: float) -> Correction:
        mean, R = nominal(self._R.at(t))
        return correct(prediction, linearised(prediction, self._dynamics.outputs(u, t)), y, R, mean)

    def _slide(self, next_is_solved: bool) -> list[str]:
        """Drop the oldest stage if the window is over-full. Returns any trouble."""
        stages, problem = self._stages, self._problem
        if self._horizon is None or len(stages) <= self._horizon + 1:
            return []
        prior = arrival_costs.advance(self._rule, problem.prior, problem.departing(next_is_solved))
        if prior is not None and not prior.is_finite():
            warning = (
                f"the arrival cost {type(self._rule).__name__} was not finite, so it started again from P0"
            )
            prior = Belief.from_root(stages.x[1].copy(), self._initial.root, warning)
        stages.slide(prior)
        return [prior.warning] if prior is not None and prior.warning else []

    def _solve(self, prediction: Belief | None = None) -> tuple[str, Solution]:
        stages, spent = self._stages, 0
        if self._solver_kernel is not None:
            if self._solver_kernel.solve() == DONE:
                return _COMPILED, self._compiled_solution()
            spent = int(self._row[2])
        elif needs_search(self._problem):
            slid = self._horizon is not None and len(stages) > self._horizon
            search_modes(self._problem, slid and stages.prior is not None)
        return self._solve_general(prediction or self._problem.prior, spent)

    def _solve_general(self, prediction: Belief, spent: int) -> tuple[str, Solution]:
        full = self._horizon is not None and len(self._stages) == self._horizon + 1
        lasting = full and self._solver_kernel is None
        solution = self._ipopt.solve(self._problem, np.linalg.norm(prediction.root, axis=0), lasting)
        return self._ipopt.name, solution._replace(iterations=spent + solution.iterations)

    def _conclude(
        self, attempt: tuple[str, Solution], prediction: Belief, update: Correction, troubles: list[str]
    ) -> Estimate:
        """Report a solution, or fall back on the filter's update."""
        (name, solution), stages = attempt, self._stages
        if solution.P is not None:
            return self._report(name, solution, troubles)
        troubles.append(f"no solver converged ({name}: {solution.failure}), so this is a filter update")
        size = np.maximum(np.sqrt(update.innovation_cov.diagonal()), self._output_scale)
        if (gross := np.abs(update.innovation) > _GROSS * size).any():
            troubles.append(f"the reading of {listed(np.array(self.model.outputs)[gross])} was left out")
            stages.y[-1, gross] = np.nan
            update = self._correction(prediction, stages.y[-1], stages.u[-1], stages.t[-1])
        belief = update.belief if update.belief.is_finite() else prediction
        x = np.clip(belief.mean, self._lower, self._upper)
        if (np.abs(x - self._initial.mean) > _ASTRAY * self._scale).any():
            troubles.append("it had gone astray, so the window started again")
            belief, newest = (
                self._restart_belief(),
                {"t": stages.t[-1], "u": stages.u[-1].copy(), "y": np.nan},
            )
            stages.restart(belief)
            stages.insert(0, **newest)
            x = belief.mean
        # What the failed solvers left is no start for the next window.
        known = np.where(np.isnan(stages.filtered), stages.x, stages.filtered)
        stages.x[:], stages.x[-1] = known, x
        stages.costate[:] = stages.force[:] = stages.sensor_costate[:] = 0.0
        return self._report(_FALL_BACK, Solution(belief.cov, solution.iterations), troubles)

    def _report(self, solver: str, solution: Solution, troubles: list[str]) -> Estimate:
        stages, problem, P = self._stages, self._problem, np.asarray(solution.P)
        stages.filtered[-1] = stages.x[-1]
        weights: list[Any] = []
        if problem.reweighted:
            problem.withdraw_revised()
            weights += [*problem.sample_weights(len(stages) - 1)[self._heavy]]
            weights += [self._adaptation.shares[place] for _, _, place in self._adaptation]
        if (
            stages.prior is None
            and (left_open := P.diagonal() > np.square(_UNDETERMINED * self._scale)).any()
        ):
            names = listed(np.array(self.model.states)[left_open])
            troubles.append(f"without an arrival cost this window does not determine {names}")
        return self._close_row(
            stages.x[-1],
            P,
            weights=dict(zip(self._layout.weights, weights, strict=False)),
            iterations=solution.iterations,
            status=CAPPED if solution.capped else CONVERGED,
            solver=solver,
            trouble="; ".join(troubles),
        )

    def _make_room(self, count: int | None = None) -> None:
        count = len(self._stages) if count is None else count
        if count >= len(self._stages.samples):
            self._stages.reserve(self._affordable(2 * count))
            self._sync()

    def _affordable(self, capacity: int) -> int:
        nx, ny = len(self.model.states), len(self.model.outputs)
        if 8 * capacity * (5 * (nx + 4) ** 2 + 3 * ny * (nx + ny + 8)) > _LARGEST_WORKSPACE:
            raise ValueError(
                f"A window of {capacity:,} samples of {nx} states would take more than "
                f"{_LARGEST_WORKSPACE / 1e9:g} GB. Give a shorter horizon: the arrival cost keeps the rest."
            )
        return capacity


def _has_bounds(noise: Timeline) -> bool:
    return any(isinstance(term.law, Gaussian) for law in noise.laws for term in law.terms)


def _refusal(obstacle: str) -> str:
    return f"solver='gauss-newton' does not take {obstacle}. Give solver='auto' or 'ipopt'."
