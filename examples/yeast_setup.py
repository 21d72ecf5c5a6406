"""A set-up for `mhe run`: the biomass of a yeast fed-batch, from off-gas, glucose and ethanol readings.

    mhe run examples/yeast_setup.py F5/online.CSV F5/CO2.dat F5/offline.csv \\
        --map pump=SUBS_A --map CO2=Concentration --time-unit h --day-first -o estimates.csv

The runs F5 and F7 are in Examples/example_data/ of github.com/PSenck/biomoni (Paul Senck; GPL 3.0 or later).
"""

import mhe
import mhe_models


def build(measured: list[str]) -> mhe.MHE:
    """An estimator that reads these outputs."""
    case = mhe_models.yeast_fedbatch(measured=measured)
    # The model's CO2 is known to be about 0.45 vol % too high, and the error wanders with the regime.
    return mhe.MHE(
        case.model.with_bias("CO2"),
        horizon=10,
        x0={**case.tuning["x0"], "CO2_bias": -0.45},
        P0={**case.tuning["P0"], "CO2_bias": 0.3**2},
        Q={**case.tuning["Q"], "CO2_bias": 0.01**2},
        R={**case.tuning["R"], "CO2": 0.2**2},
    )


estimator = build(["CO2", "cS", "cE"])
