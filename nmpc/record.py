"""The record of a closed loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from arrival_cost.roots import Array
from mhe import Result, Simulation
from mhe.arguments import Names, listed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Record(Simulation):
    """A closed loop with a row a sample, in the plant's order of names.

    As in `mhe.Simulation`, ``x`` and ``z`` are the truth and ``y`` the readings. ``u`` is the input
    commanded after each reading.

    Attributes:
        estimates: The estimator's result, or None if the controller had the true state.
        setpoints: Each set-point over time, by name. It is empty unless the controller is an `NMPC`.
        controlled: The true value of what each set-point is for, where the plant has that name.
        parameters: The true course of each parameter, and of each signal's ``<name>_bias``, faults included.
        status: The controller's status at each sample, ``converged`` or ``degraded``.
        reason: Why that status is not ``converged``.
        estimator_time: The seconds that each estimate took.
        controller_time: The seconds that each input took.
    """

    estimates: Result | None
    setpoints: Mapping[str, Array]
    controlled: Mapping[str, Array]
    parameters: Mapping[str, Array]
    status: Any
    reason: Any
    estimator_time: Array
    controller_time: Array

    @property
    def ok(self) -> Any:
        """Whether both the estimate and the input of each sample are sound."""
        return (self.status == "converged") & (True if self.estimates is None else self.estimates.ok)

    def to_frame(self) -> pd.DataFrame:
        """A simulation's table, with ``<name>_estimate``, ``_std`` and ``_setpoint``, statuses and times."""
        import pandas as pd

        columns: dict[str, Any] = {}
        if (estimates := self.estimates) is not None:
            model = estimates.model
            columns |= {f"{name}_estimate": estimates[name] for name in model.states + model.algebraics}
            columns |= {f"{name}_std": std for name, std in zip(model.states, estimates.std.T, strict=True)}
        columns |= {f"{name}_setpoint": values for name, values in self.setpoints.items()}
        if estimates is not None:
            columns |= {"estimator_status": estimates.status, "estimator_time": self.estimator_time}
        columns |= {"controller_status": self.status, "controller_time": self.controller_time}
        return pd.concat([super().to_frame(), pd.DataFrame(columns)], axis=1)

    def plot(self, names: Sequence[str] | None = None) -> Figure:
        """The truth, readings, estimates and set-points, then the inputs; for all or the named variables."""
        from mhe import plotting

        model = self.model
        estimated = () if self.estimates is None else self.estimates.model.states
        variables = (*self.controlled, *model.outputs, *model.states, *estimated, *model.algebraics)
        shown = tuple(name for name in dict.fromkeys(variables) if name not in model.inputs)
        if names is None:
            inputs = model.inputs[: plotting.MOST_PANELS // 3]
            names = shown[: plotting.MOST_PANELS - len(inputs)] + inputs
        names = [names] if isinstance(names, str) else list(names)
        if not names:
            raise ValueError(f"names is empty. Choose among {listed(shown + model.inputs)}, or leave it out.")
        for name in names:
            Names("variable", shown + model.inputs).position(name, "names")
        figure, panels = plotting.panel_grid(len(names))
        for name, panel in zip(names, panels, strict=True):
            self._draw(panel, name)
        plotting.add_legend(figure)
        figure.align_ylabels()
        return figure

    def __repr__(self) -> str:
        return f"Record({len(self)} samples of {self.model!r}; {int((~self.ok).sum())} degraded)"

    def _draw(self, panel: Axes, name: str) -> None:
        from mhe import plotting

        def line(values: Array, label: str, **style: Any) -> None:
            panel.plot(*plotting.thinned(self.t, values), label=label, **style)

        model, estimates, colours = self.model, self.estimates, plotting.COLOURS
        cross: dict[str, Any] = {
            "color": colours[1],
            "linestyle": "",
            "marker": "x",
            "markersize": 5,
            "zorder": 5,
        }
        panel.set_ylabel(name)
        if name in model.inputs:
            line(self[name], "Input", color=colours[2], linewidth=1.2, drawstyle="steps-post")
            if (failed := self.status != "converged").any():
                line(np.where(failed, self[name], np.nan), "Degraded", **cross)
        if name in model.outputs:
            line(self.y[:, model.outputs.index(name)], "Measured", markersize=4, **plotting.MEASURED)
        if name in model.states + model.algebraics:
            line(self[name], "True", **plotting.TRUTH)
        elif name in self.controlled and name not in model.inputs:
            line(self.controlled[name], "True", **plotting.TRUTH)
        elif name in self.parameters:
            line(self.parameters[name], "True", drawstyle="steps-post", **plotting.TRUTH)
        if estimates is not None and name in estimates.model.states + estimates.model.algebraics:
            line(estimates[name], "Estimate", **plotting.ESTIMATE)
            if not estimates.ok.all():
                line(np.where(estimates.ok, np.nan, estimates[name]), "Degraded", **cross)
        if name in self.setpoints:
            line(self.setpoints[name], "Set-point", color=colours[4], linewidth=1.6, drawstyle="steps-post")
        low, high = panel.get_ylim()
        for bound in model.bounds.get(name, ()):
            if low <= bound <= high:
                panel.axhline(bound, label="Bound", **plotting.BOUND)
