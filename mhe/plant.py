"""A simulated plant: the truth that estimators are tested on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from arrival_cost.roots import Array

from .arguments import Vector, finite, table, vector, whole
from .integration.adaptive import Flow
from .integration.dynamics import state_scales
from .integration.interpreted import Interpreted
from .model.model import Model
from .noise.joint import NoiseLike, Timeline
from .noise.laws import Seed
from .results import named_column

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Simulation:
    """A record with a row a sample: times, true states, measurements, inputs and algebraic variables.

    ``simulation["name"]`` gives a variable over time. Where a state and an output share a name, it is the
    true state.
    """

    model: Model
    t: Array
    x: Array
    y: Array
    u: Array
    z: Array

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, name: str) -> Any:
        model = self.model
        groups = (model.states, model.algebraics, model.outputs, model.inputs)
        return named_column(name, list(zip(groups, (self.x, self.z, self.y, self.u), strict=True)))

    def to_frame(self) -> pd.DataFrame:
        """A log that `run` accepts: ``t``, the outputs, the inputs, and each variable as ``<name>_true``."""
        import pandas as pd

        model = self.model
        hidden = [f"{name}_true" for name in model.states + model.algebraics]
        values = np.column_stack([self.t, self.y, self.u, self.x, self.z])
        return pd.DataFrame(values, columns=["t", *model.outputs, *model.inputs, *hidden])

    def __repr__(self) -> str:
        return f"Simulation({len(self)} samples of {self.model!r})"


class Plant:
    """A model driven by noise, with its states clipped to their bounds.

    Continuous-time models are integrated by CVODES or IDAS, whatever the model's ``integrator``, so an
    estimator is never tested against its own discretisation. ``Q`` is added after each ``dt``, ``R`` to
    each measurement; both take every form that an estimator's do.
    """

    def __init__(
        self, model: Model, *, x0: Vector, Q: NoiseLike = 0.0, R: NoiseLike = 0.0, seed: Seed = 0
    ) -> None:
        self.model, self.seed = model, seed
        self._lower, self._upper = model._box(model.states)
        self.x0 = np.clip(model._state_vector(x0, "x0"), self._lower, self._upper)
        self._Q = Timeline.of(Q, model._axis("state"), "Q", model.dt, model.unknowns)
        self._R = Timeline.of(R, model._axis("output"), "R", model.dt)
        self._z = model._typical(model.algebraics)
        # Small, since the integrator also weighs each error by the variable's present value.
        sizes = state_scales(model, self.x0, np.sqrt(self._Q.at(0.0).nominal[1].diagonal()))
        self._scale = np.concatenate([sizes, np.where(self._z == 0, 1.0, np.abs(self._z))])
        self._maps = Interpreted(model, "map", self._scale, self._z)
        self._flow = Flow(model) if model.continuous else None
        self._p = model._parameter_values()
        self._R.at(0.0)
        self.reset()

    def reset(self, seed: Seed = None) -> None:
        """Return to ``x0`` at time 0, with the noise of ``seed`` (by default the plant's own)."""
        # Separate streams keep the process noise the same however often the plant is measured.
        self._process_rng, self._sensor_rng = np.random.default_rng(
            self.seed if seed is None else seed
        ).spawn(2)
        self._count = 0
        self._z[:] = self.model._typical(self.model.algebraics)
        self._u = np.zeros(len(self.model.inputs))
        self.x = self.x0.copy()

    @property
    def t(self) -> float:
        """The present time."""
        return self._count * self.model.dt

    def measure(self, u: Vector | None = None) -> Array:
        """A noisy measurement now. ``u`` takes effect first; without it the last input holds."""
        self._hold(u)
        y = self._maps.measure(self.x[None], self._u, self.t)[0]
        return np.asarray(y + self._R.at(self.t).sample(1, self._sensor_rng)[0])

    def advance(self, u: Vector | None = None) -> Array:
        """Move on by ``dt`` under ``u`` and return the new true state."""
        self._hold(u)
        if self._flow is None:
            end = self._maps.advance(self.x[None], self._u, self.t, self.model.dt, 1)[0]
        else:
            end = self._flow(self.x, self._z, self._u, self._p, self.t, self.model.dt, self._scale)
        if not np.isfinite(end).all():
            raise ArithmeticError(
                f"The plant has no finite solution after t = {self.t:g}, from x = {self.x} and u = {self._u}. "
                "Check the inputs, or bound the states to where the model holds."
            )
        self.x = np.clip(end + self._Q.at(self.t).sample(1, self._process_rng)[0], self._lower, self._upper)
        self._count += 1
        return self.x

    def simulate(self, steps: int | None = None, u: Any = None, *, seed: Seed = None) -> Simulation:
        """A record of ``steps`` samples from ``x0``.

        ``u`` is one input to hold, a row for each sample, or a function of ``(t, x)``.
        """
        if steps is None and (u is None or callable(u)):
            raise ValueError("simulate needs steps, or inputs with a row for each sample.")
        count = None if steps is None else whole(steps, "steps", 1, 100_000_000)
        axis = self.model._axis("input")
        if not callable(u):
            held = np.zeros(len(axis.names)) if u is None else u
            u = finite(table(held, axis, "u", count), axis, "u")
        self.reset(seed)
        rows = []
        for k in range(count or len(u)):
            if k:
                self.advance()
            y = self.measure(u(self.t, self.x) if callable(u) else u[k])
            rows.append((self.t, self.x, y, self._u, self._z.copy()))
        return Simulation(self.model, *(np.array(column) for column in zip(*rows, strict=True)))

    def _hold(self, u: Vector | None) -> None:
        if u is not None:
            axis = self.model._axis("input")
            self._u = finite(vector(u, axis, "u"), axis, "u")
        if len(self._z):
            z = self._maps.algebraics(self.x, self._u, self.t)
            if not np.isfinite(z).all():
                raise ArithmeticError(
                    f"The algebraic equations have no solution at t = {self.t:g}, x = {self.x}. "
                    "Give better guesses with algebraics={name: guess}."
                )
            self._z[:] = z
