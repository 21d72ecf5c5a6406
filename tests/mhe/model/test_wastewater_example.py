import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import mhe
import mhe_models


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[3] / "examples" / "wastewater_pyomo.py"))


@pytest.mark.parametrize("kind", ["EKF", "MHE"])
def test_pyomo_and_direct_models_give_the_same_estimates(example, kind):
    build = partial(getattr(mhe, kind), **({"horizon": 10} if kind == "MHE" else {}))
    case = mhe_models.wastewater()
    run = case.simulate(seed=3)
    direct, imported = (
        build(model, **case.tuning).run(run.y, run.u) for model in (case.model, example["imported_model"]())
    )
    assert imported.ok.all()
    np.testing.assert_allclose(imported.x, direct.x, rtol=1e-6)
    np.testing.assert_allclose(imported.std, direct.std, rtol=1e-6)


def test_the_example_finds_the_hidden_states(example, capsys):
    example["main"]()
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].startswith("100 of 100 steps ok")
    true, estimate, std = np.array([line.split()[1:] for line in lines[-6:]], dtype=float).T
    assert (np.abs(estimate - true) < 3 * std).all()
    assert (std < 0.1 * true).all()
