"""What a study costs beyond its estimators' steps, and what a second worker gains.

    python benchmarks/studies.py [--duration 75]

The study is Qu's horizon table: 3 noise levels, 4 horizons, 2 arrival costs and 50 seeds of 100 samples.
Its time includes building the estimators, simulating and scoring, with the compiled code already cached.
For the second figure the same study gets enough seeds to last over a minute on one worker.
"""

import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

import argparse  # noqa: E402
from itertools import product  # noqa: E402
from time import perf_counter  # noqa: E402

from mhe_models import jacketed_cstr  # noqa: E402
from mhe_studies import compare  # noqa: E402
from mhe_studies.published.qu_horizon import ESTIMATORS, SWEEP  # noqa: E402

SEEDS = 50


def study(seeds, jobs=1):
    began = perf_counter()
    table = compare(jacketed_cstr, ESTIMATORS, sweep=SWEEP, seeds=seeds, jobs=jobs)
    return perf_counter() - began, table


def bare_steps():
    """The seconds in the table's estimator steps alone: one by one with `step`, and together with `run`."""
    stepped = whole = 0.0
    for R in SWEEP["R"]:
        case = jacketed_cstr(R=R)
        records = [case.simulate(seed) for seed in range(SEEDS)]
        for factory, N in product(ESTIMATORS.values(), SWEEP["N"]):
            estimator = case.estimator(factory, N=N)
            for record in records:
                samples = list(zip(record.y, record.u, strict=True))
                estimator.reset()
                began = perf_counter()
                for y, u in samples:
                    estimator.step(y, u)
                stepped += perf_counter() - began
                estimator.reset()
                began = perf_counter()
                estimator.run(record.y, record.u)
                whole += perf_counter() - began
    return stepped, whole


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--duration", type=float, default=75, help="seconds for the long study; 0 skips it")
    duration = parser.parse_args().duration
    study(1)
    seconds, _ = study(SEEDS)
    stepped, whole = bare_steps()
    print(f"Qu's horizon table: {seconds:.2f} s")
    print(f"  bare steps by step(): {stepped:.2f} s, ratio {seconds / stepped:.2f} (target: at most 3)")
    print(f"  bare steps by run():  {whole:.2f} s, ratio {seconds / whole:.2f}", flush=True)
    if duration <= 0:
        return
    seeds = round(duration * (SEEDS - 1) / (seconds - study(1)[0]))
    (one, alone), (two, shared) = study(seeds), study(seeds, jobs=2)
    same = alone.drop(columns="step_time").equals(shared.drop(columns="step_time"))
    print(f"{seeds} seeds: {one:.1f} s on one worker, {two:.1f} s on two, their start included")
    print(f"  speed-up {one / two:.2f} (target: at least 1.6); the tables are {'' if same else 'NOT '}equal")


if __name__ == "__main__":
    main()
