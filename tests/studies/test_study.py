from functools import partial

import numpy as np
import pandas as pd
import pytest
from command_line import invoke

from mhe_studies import Claim, Finding, Study, difference, mean, plot, ratio, repeat
from mhe_studies.published import studies


def draws(seed, size):
    shared, own = np.random.default_rng(seed).normal(), np.random.default_rng([seed, size]).normal()
    return {"value": size * (10 + shared + 0.1 * own)}


def test_a_study_judges_each_claim_and_writes_its_files(tmp_path):
    doubled = ratio("value", {"size": 2}, {"size": 1})
    study = Study(
        name="draws",
        title="Draws",
        source="Theory",
        method="Normal draws.",
        experiments={
            "draws": partial(repeat, draws, sweep={"size": [1, 2]}),
            "once": partial(repeat, lambda seed: {"rank": 3}, seeds=1),
        },
        claims=[
            Claim("It doubles", 2, doubled, holds=(1.9, 2.1)),
            Claim("It trebles", 3, doubled, holds=(2.5, None)),
            Claim("It is |small|", "10", mean("value", size=1), holds=(None, 10)),
            Claim("It grows", 10, difference("value", {"size": 2}, {"size": 1}), holds=(0, None)),
            Claim("Rank", 3, lambda table: Finding.exact(table["rank"][0]), holds=(3, 3), experiment="once"),
        ],
        figures={"sizes": lambda tables: plot(tables["draws"], "value")},
    )
    verdicts = study.run(tmp_path, seeds=30)
    assert verdicts["verdict"].tolist() == ["holds", "does not reproduce", "inconclusive", "holds", "holds"]
    assert [len(pd.read_csv(tmp_path / f"{name}.csv")) for name in ("draws", "once", "claims")] == [60, 1, 5]
    report = (tmp_path / "report.md").read_text()
    assert f"| It trebles | 3 | {verdicts['ours'][1]} | ≥ 2.5 | does not reproduce |" in report
    assert r"It is \|small\|" in report and "(sizes.png)" in report and (tmp_path / "sizes.png").exists()
    assert study.run(tmp_path, seeds=1)["verdict"].tolist() == ["inconclusive"] * 4 + ["holds"]


def test_the_interval_of_a_ratio_covers_the_truth_about_as_often_as_it_says():
    rng, measure, covered = np.random.default_rng(0), ratio("mse", "a", "b"), []
    labels = pd.DataFrame({"estimator": ["a"] * 12 + ["b"] * 12, "seed": [*range(12)] * 2})
    for _ in range(150):
        found = measure(labels.assign(mse=(rng.gamma(9, size=(2, 12)) * [[2], [1]]).ravel()))
        covered.append(found.low <= 2 <= found.high)
    assert 0.89 <= np.mean(covered) <= 0.99


def test_runs_that_gave_no_number_are_counted_in_a_finding():
    table = pd.DataFrame({"estimator": "a", "seed": range(3), "mse": [1, np.nan, 3]})
    assert str(mean("mse", "a")(table)) == "2 (-10.7 to 14.7); 1 of 3 seeds gave no number"
    with pytest.raises(ValueError, match="No row"):
        mean("mse", "b")(table)


def test_the_command_lists_every_study():
    listed = invoke("study")
    assert listed.exit_code == 0 and all(name in listed.stdout for name in ("qu-horizon", *studies()))


def test_the_command_runs_qus_table(tmp_path):
    ran = invoke("study", "qu-horizon", "--seeds", 5, "-o", tmp_path)
    assert ran.exit_code == 0, ran.output
    table, verdicts = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("horizon", "claims"))
    assert len(table) == 3 * 4 * 2 * 5 and table["error"].isna().all()
    # Far from its bounds the reactor is nearly linear, where the two arrival costs are the same.
    assert verdicts["value"][:3].between(0.99, 1.01).all()
    assert (verdicts["verdict"][:3] == "does not reproduce").all()
    assert (tmp_path / "report.md").exists() and (tmp_path / "horizon.png").exists()


def test_the_command_refuses_bad_input(tmp_path):
    (tmp_path / "file").touch()
    for arguments, message in [
        (["qu-horizn"], "Did you mean qu-horizon?"),
        (["qu-horizon", "-o", tmp_path / "file"], "Cannot write the output folder"),
        (["qu-horizon", "-o", tmp_path, "--jobs", 0], "jobs"),
    ]:
        refused = invoke("study", *arguments)
        assert refused.exit_code == 1 and message in refused.stderr
