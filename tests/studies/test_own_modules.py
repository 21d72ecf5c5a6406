import subprocess
import sys
import textwrap

from mhe_studies.fingerprint import fingerprint

SETTINGS = """
import threading

import helper

GAIN, PARAMETERS, LOCK = 1, {"k": 10}, threading.Lock()

class Tuning:
    weight = 100

def experiment(seed):
    return {"v": GAIN + PARAMETERS["k"] + Tuning.weight + helper.offset()}
"""

SCRIPT = """
import importlib, os, pathlib, sys, warnings
sys.path[0] = os.getcwd()
import helper, settings
from mhe_studies import repeat

def values(**options):
    return set(repeat(settings.experiment, seeds=4, jobs=2, **options)["v"])

def edit(text):
    pathlib.Path("helper.py").write_text(text)

warnings.simplefilter("error", UserWarning)
assert values() == {1111}
settings.GAIN, settings.PARAMETERS["k"], settings.Tuning.weight = 2, 20, 200
assert values() == {1222}

edit("def offset(): return more()\\ndef more(): return 2000")
importlib.reload(helper)
assert values() == {2222}

edit("def offset(): return 3000")
importlib.reload(helper)
edit("def offset(): return 4000")
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    values(output="kept")
assert any("another helper.offset" in str(warning.message) for warning in caught)
assert set(repeat(settings.experiment, seeds=4, output="kept")["v"]) == {3222}

for form in (
    "def offset(k=%d): return k",
    "import functools\\noffset = functools.cache(lambda: %d)",
    "class C:\\n @staticmethod\\n def k(): return %d\\ndef offset(): return C.k()",
    "import typing\\nclass C(typing.NamedTuple): k: int = %d\\ndef offset(): return C().k",
):
    for number in (5000, 6000):
        edit(form % number)
        importlib.reload(helper)
        assert values() == {number + 222}, form
    edit(form % 7000)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert values() == {6222} or any("another helper." in str(w.message) for w in caught), form

def imports_late(seed):
    import settings
    return {"v": settings.GAIN + int(pathlib.Path("k.txt").read_text())}

importlib.reload(helper)
pathlib.Path("later").mkdir()
os.chdir("later")
pathlib.Path("k.txt").write_text("10")
for settings.GAIN in (3, 4):
    assert set(repeat(imports_late, seeds=4, jobs=2, output="kept")["v"]) == {10 + settings.GAIN}
"""


def write_modules(folder):
    (folder / "settings.py").write_text(SETTINGS)
    (folder / "helper.py").write_text("def offset(): return 1000")


def test_workers_follow_changes_to_the_users_modules(tmp_path, monkeypatch):
    write_modules(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_module_that_is_handed_on_counts_with_all_that_it_holds(tmp_path, monkeypatch):
    write_modules(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    try:
        import settings

        digests = [fingerprint(settings)]
        settings.PARAMETERS["k"] = 3
        digests.append(fingerprint(settings))
        settings.helper.offset = lambda: 5
        assert len({*digests, fingerprint(settings), fingerprint(settings)}) == 3
    finally:
        del sys.modules["settings"], sys.modules["helper"]


def run_script(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text))
    done = subprocess.run([sys.executable, "-B", "main.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_module_that_starts_a_study_does_not_start_it_in_its_workers(tmp_path):
    study = """
        import os, pathlib
        from mhe_studies import repeat

        os.environ["DEPTH"] = os.environ.get("DEPTH", "") + "i"
        assert len(os.environ["DEPTH"]) < 4, "It spread."
        GAIN = 3
        def experiment(seed): return {"v": GAIN}
        print(set(repeat(lambda seed: {"v": GAIN}, seeds=2, jobs=2)["v"]))
        try:
            repeat(experiment, seeds=2, jobs=2)
        except ValueError as error:
            print(error)
    """
    first, second = run_script(tmp_path, {"main.py": "import study", "study.py": study}).splitlines()
    assert first == "{3}" and "starts a parallel study" in second


def test_late_imports_and_defaults_with_a_memory_count_and_resume(tmp_path):
    runs = """
        def experiment(seed, memory={}):
            from .late import GAIN
            with open("runs.txt", "a") as file:
                file.write("x")
            return {"v": GAIN + memory.setdefault("offset", 10 * seed)}
    """
    main = """
        import warnings
        from mhe_studies import repeat
        from package.runs import experiment

        warnings.simplefilter("error", UserWarning)
        experiment.__defaults__[0]["offset"] = 100
        for _ in range(2):
            print(*set(repeat(experiment, seeds=2, jobs=2, output="kept")["v"]))
    """
    files = {"main.py": main, "package/__init__.py": "", "package/runs.py": runs}
    for gain in (1, 22):
        assert (
            run_script(tmp_path, files | {"package/late.py": f"GAIN = {gain}"}).split()
            == [f"{100 + gain}"] * 2
        )
    assert (tmp_path / "runs.txt").read_text() == "x" * 4
