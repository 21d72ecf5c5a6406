"""How closely the two solvers agree on nonlinear models with active bounds, and how often Ipopt must help."""

from timing import print_table  # isort: skip

import numpy as np

import mhe
import mhe_models

SEEDS, COMPARED_SEEDS, COMPARED_SAMPLES = 200, 10, 40


def main():
    rows = []
    for name, case in {
        "batch_reactor()": mhe_models.batch_reactor(),
        "gas_phase_reactor()": mhe_models.gas_phase_reactor(),
        'gas_phase_reactor("bounded", k=16)': mhe_models.gas_phase_reactor("bounded", k=16),
    }.items():
        compiled, general = (case.estimator(mhe.MHE, solver=solver) for solver in ("gauss-newton", "ipopt"))
        scale = np.maximum(np.abs(case.tuning["x0"]), np.sqrt(case.tuning["P0"]))
        unaided, gap = [], 0.0
        for seed in range(SEEDS):
            y = case.plant.simulate(100, seed=seed).y
            compiled.reset()
            result = compiled.run(y)
            unaided.extend(result.solver == "gauss-newton")
            if seed < COMPARED_SEEDS:
                general.reset()
                difference = general.run(y[:COMPARED_SAMPLES]).x - result.x[:COMPARED_SAMPLES]
                gap = max(gap, np.abs(difference / scale).max())
        rows.append([name, f"{gap:.1e}", f"{sum(unaided):,} of {len(unaided):,}"])
    print_table("Horizon 10", ["Case", "Largest difference / scale", "Windows finished unaided"], rows)


if __name__ == "__main__":
    main()
