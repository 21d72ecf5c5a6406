"""A set-up for `mhe run`: the TCLab's hidden heater temperature, heat loss and heat capacity.

    mhe run examples/tclab_setup.py tclab_sine_test_5min_period.csv -o estimates.csv --plot estimates.png

The log is in the folder data/ of github.com/dowlinglab/pyomo-doe (Alexander Dowling's group, University of
Notre Dame; BSD 3-Clause licence).
"""

import mhe
import mhe_models

case = mhe_models.tclab(ambient=22.2)
published = case.model.parameters

estimator = mhe.MHE(
    case.model.with_unknown("Ua", "CH"),
    horizon=10,
    # Both parameters start 30% off.
    x0={"TH": 22.2, "TS": 22.2, "Ua": 1.3 * published["Ua"], "CH": 0.7 * published["CH"]},
    P0={"TH": 1.0, "TS": 1.0, "Ua": 0.015**2, "CH": 2.0**2},
    Q={"TH": 0.05**2, "TS": 0.02**2},
    R=0.15**2,
)
