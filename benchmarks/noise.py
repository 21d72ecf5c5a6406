"""The error of each method under noise that is not Gaussian. All methods see the same records."""

from timing import print_table  # isort: skip

import numpy as np
from scipy.linalg import block_diag

import mhe
import mhe_models

SEEDS = 20


def squared_errors(estimator, runs, readings=None):
    """The mean over the runs, for each sample and state."""
    errors = []
    for run, y in zip(runs, readings or [run.y for run in runs], strict=True):
        estimator.reset()
        result = estimator.run(y, run.u)
        if not result.ok.all():
            print(f"{type(estimator).__name__}: {(~result.ok).sum()} degraded samples")
        errors.append(np.square(result.x[:, : run.x.shape[1]] - run.x))
    return np.mean(errors, axis=0)


def report(title, errors):
    """Each method's error, and its ratio to the first one's."""
    totals = {name: error.sum(axis=1).mean() for name, error in errors.items()}
    first = next(iter(totals.values()))
    print_table(
        title, ["Method", "Error", "Ratio"], [[k, f"{v:.3g}", f"{v / first:.3g}"] for k, v in totals.items()]
    )


def biased_gas_phase():
    case = mhe_models.gas_phase_reactor("non-gaussian")
    runs = [case.simulate(seed) for seed in range(SEEDS)]
    methods = {
        "Moments": case.estimator(mhe.ExtendedMHE, **case.noise),
        "Exact": case.estimator(mhe.ExtendedMHE, **case.noise, likelihood="exact"),
        "Zero-mean MHE": case.estimator(mhe.MHE),
    }
    report(
        "Gas phase, biased noise", {name: squared_errors(method, runs) for name, method in methods.items()}
    )


def three_modes():
    sensor = mhe.GaussianMixture([0.3, 0.4, 0.3], [-0.5, 0.0, 0.5], [0.05**2] * 3)
    model = mhe_models.gas_phase_reactor().model
    plant = mhe.Plant(model, x0=[3.0, 1.0], Q=1e-4, R=sensor)
    runs = [plant.simulate(100, seed=seed) for seed in range(SEEDS)]
    for P0 in (0.1, 1.0):
        tuning = {"x0": [3.3, 1.1], "P0": P0, "Q": 1e-4, "R": sensor}
        methods = {
            "Moments": mhe.ExtendedMHE(model, **tuning),
            "Exact": mhe.ExtendedMHE(model, **tuning, likelihood="exact"),
            "50,000 particles": mhe.ParticleFilter(model, **tuning, particles=50_000),
        }
        errors = {name: squared_errors(method, runs) for name, method in methods.items()}
        report(f"A sensor with three modes, P0 = {P0}", errors)
        report("The same from sample 10", {name: error[10:] for name, error in errors.items()})


def spikes():
    case = mhe_models.jacketed_cstr()
    runs, rng = [case.simulate(seed) for seed in range(SEEDS)], np.random.default_rng(0)
    R, shape = float(np.ravel(case.tuning["R"])[0]), runs[0].y.shape
    signs = (rng.choice([-1, 0, 1], shape, p=[0.05, 0.9, 0.05]) for _ in runs)
    spiked = [
        run.y + np.sqrt(R) * rng.uniform(10, 30, shape) * sign for run, sign in zip(runs, signs, strict=True)
    ]
    methods = {
        "Student-t": case.estimator(mhe.MHE, R=mhe.StudentT(R)),
        "Huber": case.estimator(mhe.MHE, R=mhe.Huber(R)),
        "RobustMHE": case.estimator(mhe.RobustMHE),
        "MHE": case.estimator(mhe.MHE),
    }
    errors = {name: squared_errors(method, runs, spiked) for name, method in methods.items()}
    report("Spikes", {"MHE on the clean record": squared_errors(methods["MHE"], runs), **errors})


def sensor_faults():
    nominal = mhe_models.wastewater()
    model, tuning = nominal.model, nominal.tuning
    R = np.asarray(tuning["R"])
    extra = {"x0": 0 * R, "P0": 0.01 * R, "Q": 0.01 * R}
    biased = {name: np.concatenate([tuning[name], more]) for name, more in extra.items()}
    methods = {
        "MHE": nominal.estimator(mhe.MHE),
        "RobustMHE": nominal.estimator(mhe.RobustMHE),
        "perimeter +6": nominal.estimator(mhe.RobustMHE, perimeter=[(6, 1)]),
        "perimeter -6": nominal.estimator(mhe.RobustMHE, perimeter=[(-6, 1)]),
        "perimeter ±6": nominal.estimator(mhe.RobustMHE, perimeter=[(6, 1), (-6, 1)]),
        "MHE with_bias": mhe.MHE(model.with_bias(*model.outputs), **biased, R=R),
    }
    faults = [("sensor-noise", 6.0), ("sensor-bias", 6.0), ("sensor-bias", -6.0)]
    rows = {name: [] for name in methods}
    for scenario, size in faults:
        runs = [mhe_models.wastewater(scenario, fault_size=size).simulate(seed) for seed in range(SEEDS)]
        for name, method in methods.items():
            biomass = np.zeros(100)
            for run in runs:
                method.reset()
                biomass += np.square(method.run(run.y[:100], run.u[:100])["xw"] - run["xw"][:100]) / SEEDS
            rows[name] += [biomass[:50].mean()] * (not rows[name]) + [biomass[50:].mean()]
    table = [[name, *(f"{error / 1e4:.3g}" for error in errors)] for name, errors in rows.items()]
    print_table("Wastewater biomass, error / 1e4", ["Method", "Normal", "Noise", "Bias +6", "Bias -6"], table)


def one_biased_sensor():
    """One of four level sensors reads 6 standard deviations high from sample 50, which the others can reveal."""
    case = mhe_models.leaking_tanks()
    model, (name, *_) = case.model, case.model.outputs
    x0, P0, Q, R = (case.tuning[key] for key in ("x0", "P0", "Q", "R"))
    runs = [case.plant.simulate(200, case.inputs, seed=seed) for seed in range(SEEDS)]
    offset = 6 * np.sqrt(R) * np.outer(np.arange(200) >= 50, [1, 0, 0, 0])
    methods = {
        "MHE": case.estimator(mhe.MHE),
        "RobustMHE": case.estimator(mhe.RobustMHE),
        "perimeter +6": case.estimator(mhe.RobustMHE, perimeter=[(6, 1)]),
        "perimeter -6": case.estimator(mhe.RobustMHE, perimeter=[(-6, 1)]),
        "MHE with_bias": mhe.MHE(model.with_bias(name), x0=[*x0, 0], P0=P0, Q=block_diag(Q, 0.1 * R), R=R),
    }
    readings = [run.y + offset for run in runs]
    report(
        "One biased sensor",
        {key: squared_errors(method, runs, readings)[50:] for key, method in methods.items()},
    )


if __name__ == "__main__":
    for experiment in (biased_gas_phase, three_modes, spikes, sensor_faults, one_biased_sensor):
        experiment()
