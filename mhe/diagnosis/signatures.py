"""How faults enter a model: biases of sensors and actuators, and steps in parameters."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from arrival_cost.roots import Array

from ..analysis.tangents import Path, Tangents
from ..arguments import Names
from ..model.model import Model


def fault_names(model: Model, names: Any) -> tuple[str, ...]:
    """One name or several, checked to be those of outputs, inputs or parameters."""
    possible = Names("possible fault", (*model.outputs, *model.inputs, *model.parameters))
    chosen = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    for name in chosen:
        possible.position(name, "faults")
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"faults must name some of the {possible}, each once.")
    return chosen


class Signatures:
    """A model's Jacobians, with a column for each named fault after those for the states."""

    def __init__(
        self, model: Model, names: Sequence[str], x: Array, u: Array, *, compiled: bool = False
    ) -> None:
        self._n, self._ny, wide = len(model.states), len(model.outputs), model
        if parameters := [name for name in names if name in model.parameters and name not in model.outputs]:
            wide = wide.with_unknown(*parameters)
        if actuators := [name for name in names if name in model.inputs]:
            if clash := [name for name in actuators if f"{name}_bias" in model.states]:
                raise ValueError(f"The model already estimates {clash[0]}_bias. Watch that state instead.")
            wide = wide.with_bias(*actuators)
        added = [*parameters, *actuators]
        self._nominal = np.array([wide.unknowns[name] for name in wide.states[self._n :]])
        self._spread = np.zeros((len(wide.states), self._n + len(names)))
        self._spread[: self._n, : self._n] = np.eye(self._n)
        self._offsets = np.zeros((self._ny, self._n + len(names)))
        for column, name in enumerate(names, self._n):
            if name in added:
                self._spread[self._n + added.index(name), column] = 1.0
            else:
                self._offsets[model.outputs.index(name), column] = 1.0
        self._tangents = Tangents(
            wide, Path(np.append(x, self._nominal)[None], u[None], np.zeros(1)), compiled=compiled
        )
        self.constant = self._tangents.constant
        # Which faults show in the outputs of the sample at which they begin.
        self.direct = (self._tangents.structure[1] @ self._spread + self._offsets)[:, self._n :].any(axis=0)

    def outputs(self, x: Array, u: Array, t: float) -> tuple[Array, Array]:
        """The fault-free outputs, and their Jacobian."""
        y, jacobian = self._tangents.outputs(np.append(x, self._nominal), u, t)
        return y, jacobian @ self._spread + self._offsets

    def transition(self, x: Array, u: Array, t: float, end: float, Q: Array) -> tuple[Array, Array, Array]:
        """The fault-free state at ``end``, its Jacobian, and the process noise gathered on the way."""
        n, whole, noise = self._n, self._spread, np.zeros_like(Q)
        steps = self._tangents.transition(np.append(x, self._nominal), u, t, end)
        for _, jacobian, length in steps:
            whole, noise = jacobian @ whole, jacobian[:n, :n] @ noise @ jacobian[:n, :n].T + length * Q
        return steps[-1][0][:n], whole[:n], noise
