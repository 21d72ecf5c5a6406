"""A small case for studies, and a study that can be held up half-way."""

import os
import signal
import time
from functools import partial
from pathlib import Path

from reactor import lag

import mhe
from mhe_models import Case
from mhe_studies import compare

TUNING = {"x0": [0.0], "P0": 1.0, "Q": 0.5, "R": 1.0}
ESTIMATORS = {"ekf": mhe.EKF, "mhe": partial(mhe.MHE, horizon=3)}


def small_case(length=40, **plant):
    model = lag(bounds={"x": (0, None)})
    return Case(model, mhe.Plant(model, **{"x0": [1.0], "Q": 0.5, "R": 1.0, **plant}), TUNING, [0.2], length)


def untimed(table):
    return table.drop(columns=["step_time", "control_time"], errors="ignore")


def tallied(folder, record, result):
    """A metric that counts its calls in a file. The 11th ends its own process if the file ``die`` exists."""
    with open(Path(folder) / "calls", "a") as calls:
        calls.write(".")
    if (Path(folder) / "calls").stat().st_size >= 11:
        try:
            (Path(folder) / "die").unlink()
        except FileNotFoundError:
            return {}
        os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(10)
    return {}


def study(folder, **where):
    """24 runs, with a lambda and a set among the things that must read the same in any process."""
    names = {"Q", "R", "P0", "x0"}
    estimators = {
        **ESTIMATORS,
        "ukf": lambda model, **tuning: mhe.UKF(model, **{k: tuning[k] for k in names}),
    }
    metrics = partial(tallied, str(folder))
    return compare(small_case(), estimators, sweep={"both.R": [1.0, 4.0]}, seeds=4, metrics=metrics, **where)
