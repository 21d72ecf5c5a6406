"""One run of a comparison, reusing whatever leaves its result as it would be alone."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

import cloudpickle
import numpy as np

import mhe
import nmpc
from arrival_cost.roots import Array
from mhe.arguments import listed
from mhe_models import Case
from nmpc.loop import matched_signals

from .runs import plain_row
from .scoring import control_scores, estimation_scores
from .store import Rows

Metrics = Callable[[Any, Any], Mapping[str, Any]]

_MOST_ESTIMATORS = 512


def takes(factory: Any, name: str, named_only: bool = False) -> bool:
    """Whether ``factory`` accepts this keyword, by name or else through ``**options``."""
    try:
        parameters = inspect.signature(factory).parameters
    except (TypeError, ValueError):
        return False
    if name in parameters or named_only:
        return name in parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return False
    kind = factory.func if isinstance(factory, partial) else factory
    # A subclass passes its other options on, so its parent decides.
    if isinstance(kind, type) and issubclass(kind, mhe.Estimator | nmpc.NMPC):
        return takes(kind.__mro__[1], name)
    return True


def builds_controller(controller: Any) -> bool:
    """Whether ``controller`` makes one, rather than being one."""
    kind = controller.func if isinstance(controller, partial) else controller
    return isinstance(kind, type) or takes(controller, "case", named_only=True)


@dataclass(frozen=True)
class Trial:
    """A set-up: what is run, and the options that a sweep gives to the estimator and the controller."""

    case: Case
    estimator: Callable[..., Any] | None
    options: dict[str, Any]
    controller: Any
    controller_options: dict[str, Any]
    metrics: Metrics | None

    def build_estimator(self) -> Any:
        """A new estimator. A partial's keywords override the tuning, and a sweep overrides both."""
        # The copy keeps an object among those keywords from carrying its memory into the next run.
        factory, options = _copied((self.estimator, self.options))
        if takes(factory, "case", named_only=True):
            return factory(case=self.case, **options)
        bound = factory.keywords if isinstance(factory, partial) else {}
        return factory(self.case.model, **{**self.case.tuning, **bound, **options})

    def build_controller(self) -> Any:
        """A controller with no memory of other runs."""
        controller = self.controller
        if not builds_controller(controller):
            # Unlike a deep copy, this also renews a function's closure.
            return controller if type(controller) is nmpc.NMPC else _renewed(controller)
        if takes(controller, "case", named_only=True):
            return controller(case=self.case, **self.controller_options)
        return controller(self.case.model, **self.controller_options)


class Trials:
    """The set-ups of a comparison. ``motions`` numbers them so that equal numbers have equal true states."""

    def __init__(self, trials: list[Trial], motions: list[int]) -> None:
        self._trials, self._motions = trials, motions
        self._estimators: dict[int, Any] = {}
        self._controllers: dict[Any, nmpc.NMPC] = {}
        self._seed = -1
        self._exact: dict[int, mhe.Simulation] = {}
        self._records: dict[int, mhe.Simulation] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Trials, (self._trials, self._motions)

    def run(self, setup: int, seed: int) -> Rows:
        """The row of one run."""
        trial = self._trials[setup]
        case, estimator = trial.case, self._estimator(setup)
        record: mhe.Simulation
        if trial.controller is None:
            record = self._record(setup, seed)
            result, smoothed, seconds = _estimate(estimator, record)
            row = estimation_scores(case.plant, record, result, smoothed, seconds)
        else:
            watched = None if estimator is None else _Watched(estimator)
            record = loop = nmpc.closed_loop(
                case.plant,
                watched,  # type: ignore[arg-type]
                self._controller(trial),
                steps=case.length,
                seed=seed,
                missing=case.missing,
            )
            row, result = control_scores(loop), loop.estimates
            if watched is not None and result is not None:
                seconds = float(loop.estimator_time.sum()) - watched.seconds
                row = estimation_scores(case.plant, loop, result, watched.smoothed(), seconds) | row
        if trial.metrics is not None:
            row |= plain_row(trial.metrics(deepcopy(record), result), "metrics")
        return [row]

    def _estimator(self, setup: int) -> Any:
        if setup in self._estimators:
            self._estimators[setup].reset()
            return self._estimators[setup]
        if self._trials[setup].estimator is None:
            return None
        estimator = self._trials[setup].build_estimator()
        if _resets_fully(estimator) and len(self._estimators) < _MOST_ESTIMATORS:
            self._estimators[setup] = estimator
        return estimator

    def _controller(self, trial: Trial) -> Any:
        key = (id(trial.case), *map(id, trial.controller_options.values()))
        controller = self._controllers.get(key) or trial.build_controller()
        if type(controller) is nmpc.NMPC:
            self._controllers[key] = controller
        return controller

    def _record(self, setup: int, seed: int) -> mhe.Simulation:
        """`Case.simulate`, with the true states shared among cases that differ only in their sensors."""
        case, motion = self._trials[setup].case, self._motions[setup]
        if seed != self._seed:
            self._seed, self._exact, self._records = seed, {}, {}
        if id(case) in self._records:
            return self._records[id(case)]
        if type(case).simulate is not Case.simulate or type(case.plant) is not mhe.Plant:
            record = case.simulate(seed)
        else:
            if motion not in self._exact:
                inputs = _renewed(case.inputs) if callable(case.inputs) else case.inputs
                self._exact[motion] = case.plant._exact_record(case.length, inputs, seed)
            exact = self._exact[motion]
            case.plant.reset(seed)
            record = replace(exact, y=case.plant._sensed(exact.y, exact.t))
            for index, row in enumerate(record.y if case.missing else ()):
                np.copyto(row, np.nan, where=case.missing(index))  # type: ignore[misc]
        self._records[id(case)] = record
        return record


class _Watched:
    """An estimator that notes each sample's value in the last window that held it."""

    def __init__(self, estimator: Any) -> None:
        self._estimator, self.model, self.seconds = estimator, estimator.model, 0.0
        self.apply, self.reset = estimator.apply, estimator.reset
        self._rows: list[Array] = []

    def step(self, y: Array, u: Array) -> Any:
        estimate = self._estimator.step(y, u)
        began = perf_counter()
        if (window := getattr(self._estimator, "window", None)) is not None:
            self._rows[len(self._rows) + 1 - len(window.x) :] = np.array(window.x)
        self.seconds += perf_counter() - began
        return estimate

    def smoothed(self) -> Array | None:
        return np.array(self._rows) if self._rows else None


def _estimate(estimator: Any, record: mhe.Simulation) -> tuple[Any, Array | None, float]:
    outputs, inputs = matched_signals(record.model, estimator.model, "the estimator's model")
    y, u = record.y[:, outputs], record.u[:, inputs]
    began = perf_counter()
    result = estimator.run(y, u)
    return result, getattr(result, "smoothed", None), perf_counter() - began


def check_case(case: Any) -> Case:
    """The case, if its plant and its model fit together."""
    if not isinstance(case, Case):
        raise TypeError(f"The case must be an mhe_models.Case, or a function that returns one, not {case!r}.")
    truth = case.plant.model
    matched_signals(truth, case.model, "the case's model")
    if not set(case.model.states) & {*truth.states, *truth.algebraics}:
        raise ValueError(
            f"The plant's states ({listed(truth.states)}) and the model's ({listed(case.model.states)}) "
            "share no name, so there is no error to measure. Give them the same names."
        )
    return case


def _resets_fully(estimator: Any) -> bool:
    """Whether all of an estimator's memory is the toolbox's own, which `reset` clears."""
    parts = [estimator, *getattr(estimator, "__dict__", {}).values()]
    foreign = [
        part
        for part in parts
        if (part is estimator or hasattr(part, "advance"))
        and type(part).__module__.partition(".")[0] not in ("mhe", "arrival_cost")
    ]
    return not foreign


def _copied(value: Any) -> Any:
    try:
        return deepcopy(value)
    except TypeError:
        return value


def _renewed(value: Any) -> Any:
    try:
        return cloudpickle.loads(cloudpickle.dumps(value))
    except Exception:  # pickling fails with any error that an object cares to raise
        return copy(value)
