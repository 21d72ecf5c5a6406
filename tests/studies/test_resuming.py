import os
import signal
import subprocess
import sys
import threading
import types
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import small_study
from pandas.testing import assert_frame_equal
from reactor import lag, reactor
from small_study import TUNING, small_case, study, untimed

import mhe
import nmpc
from mhe_studies import StudyWarning, compare, repeat
from mhe_studies.fingerprint import fingerprint
from mhe_studies.store import Store


def calls(folder):
    return (folder / "calls").stat().st_size


def test_a_study_killed_half_way_resumes_to_the_same_table(tmp_path):
    (tmp_path / "die").touch()
    script = "import sys, small_study; small_study.study(sys.argv[1], output=sys.argv[1] + '/out')"
    environment = os.environ | {"PYTHONPATH": str(Path(small_study.__file__).parent), "PYTHONHASHSEED": "12"}
    assert (
        subprocess.run([sys.executable, "-c", script, tmp_path], env=environment).returncode
        == -signal.SIGKILL
    )
    assert calls(tmp_path) == 11
    (kept,) = (tmp_path / "out/runs").iterdir()
    kept.write_bytes(kept.read_bytes()[:-20])  # as if the kill had also cut the tenth run's line short

    resumed = study(tmp_path, output=tmp_path / "out")
    assert calls(tmp_path) == 11 + 24 - 9
    assert_frame_equal(study(tmp_path, output=tmp_path / "out"), resumed, check_exact=True)
    assert calls(tmp_path) == 11 + 24 - 9
    assert_frame_equal(untimed(resumed), untimed(study(tmp_path)), check_exact=True)


def test_only_the_runs_whose_set_up_changed_are_run_again(tmp_path):
    def run(case, seeds, **estimators):
        return compare(case, estimators, seeds=seeds, output=tmp_path)

    case = small_case()
    first = run(case, 2, a=mhe.EKF, b=partial(mhe.EKF, Q=1))
    second = run(small_case(), 3, renamed=mhe.EKF, b=partial(mhe.EKF, Q=2))
    assert second["step_time"].isin(first["step_time"]).tolist() == [True, True, False, False, False, False]
    for changed in (
        replace(case, model=case.model.with_parameters(a=0.6)),
        replace(case, plant=case.plant.replace(R=2.0)),
        replace(case, plant=case.plant.replace(faults=[mhe.Fault("bias", "y", 1)])),
        replace(case, tuning={**TUNING, "P0": 2.0}),
        replace(case, inputs=lambda t, x: 3.0),
        replace(case, length=30),
        replace(case, missing=lambda k: k == 1),
    ):
        assert run(changed, 1, a=mhe.EKF)["mse"][0] != first["mse"][0]


def defined(source, **names):
    scope = {"mhe": mhe, "np": np, "__name__": "__main__", **names}
    exec(source, scope)
    return scope["f"]


def module_with(value):
    module = types.ModuleType("settings")
    module.N = value
    return module


def switching(level):
    import casadi as ca

    return mhe.Model(states=["x"], step=lambda x, u, p: [ca.if_else(x.x > level, 0, x.x)], outputs=["x"])


@pytest.mark.parametrize(
    "make",
    [
        lambda n: defined(f"f = lambda model: mhe.MHE(model, horizon={n})"),
        lambda n: defined("f = lambda model: mhe.MHE(model, horizon=N)", N=n),
        lambda n: defined("f = lambda model: [mhe.MHE(model, horizon=N) for _ in 'a']", N=n),
        lambda n: defined("f = lambda model: settings.N", settings=module_with(n)),
        lambda n: partial(lambda model, settings: settings.N, settings=module_with(n)),
        lambda n: defined(f"def g(k): return g(k - 1) if k else {n}\nf = lambda: g(2)"),
        lambda n: defined(f"def f(model, horizon={n}): pass"),
        lambda n: defined(f"class f(mhe.EKF):\n def step(self, y): return super().step({n} * y)"),
        lambda n: defined(f"import functools\n@functools.cache\ndef f(): return {n}"),
        lambda n: lambda: n,
        lambda n: partial(mhe.MHE, Q=mhe.Gaussian(1.0, bounds=(0, n))),
        lambda n: np.r_[np.zeros(3000), n, np.zeros(3000)],
        lambda n: switching(1e9 * n),
        lambda n: lag(bounds={"x": (0, n)}),
        lambda n: reactor(integrator=("rk4", n)),
        lambda n: nmpc.NMPC(lag(), horizon=2, setpoints={"x": lambda t: n}),
    ],
)
def test_the_fingerprint_changes_with_the_set_up_and_only_with_it(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


def test_use_does_not_change_a_fingerprint():
    plant, controller = (
        mhe.Plant(reactor(), x0=[0.5, 350], R=1.0),
        nmpc.NMPC(reactor(), horizon=2, setpoints={"T": 350}),
    )
    before = fingerprint([plant, controller])
    nmpc.closed_loop(plant, None, controller, steps=2)
    assert fingerprint([plant, controller]) == before


def test_a_set_up_that_cannot_be_read_is_run_but_never_kept(tmp_path):
    lock = threading.Lock()
    with pytest.warns(StudyWarning, match="holds a lock"):
        table = repeat(lambda seed: {"locked": lock.locked()}, seeds=2, output=tmp_path)
    assert len(table) == 2 and not list((tmp_path / "runs").iterdir())


def test_a_crashed_run_is_tried_again(tmp_path):
    run = partial(repeat, lambda seed: {"size": (tmp_path / "late").stat().st_size}, seeds=1, output=tmp_path)
    with pytest.warns(StudyWarning, match="FileNotFoundError"):
        run()
    (tmp_path / "late").write_text("abc")
    assert run()["size"].tolist() == [3]


def test_a_folder_that_cannot_be_used_is_refused_before_any_run(tmp_path):
    (tmp_path / "file").touch()
    for output in (tmp_path / "file", tmp_path / "file/inside"):
        with pytest.raises(ValueError, match="Cannot write the output folder"):
            repeat(pytest.fail, output=output)
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs/a.jsonl").write_text('{"format": "mhe-toolbox study runs", "version": 2}\n')
    with pytest.raises(ValueError, match="format version 2"):
        repeat(pytest.fail, output=tmp_path)


def test_runs_of_format_1_still_open(tmp_path):
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs" / "0a.jsonl").write_text(
        '{"format": "mhe-toolbox study runs", "version": 1}\n'
        '{"setup": "ab", "seed": 3, "rows": [{"mse": 0.5}]}\n'
    )
    assert Store(tmp_path).finished({"ab"}) == {("ab", 3): [{"mse": 0.5}]}
