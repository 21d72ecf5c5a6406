"""The upper levels and two outlet areas of a laboratory quadruple tank, from its lower levels alone.

    python examples/quadruple_tank_record.py qt_par_est_data.mat [PLOT.png]

The record is tests/files/Results/qt_par_est_data.mat in github.com/modelon-community/PyFMI (recorded by
Kristian Soltesz, Lund University; distributed by Modelon AB under the LGPL 3.0).
"""

import argparse

import numpy as np
from scipy.io import loadmat

import mhe
import mhe_models

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("record", help="the MAT file")
parser.add_argument("plot", nargs="?", help="where to save a figure")
arguments = parser.parse_args()

# The rig logs every 0.01 s, and its levels move over tens of seconds.
record = loadmat(arguments.record, squeeze_me=True)
levels = np.column_stack([record[f"y{tank}_d"] for tank in (1, 2, 3, 4)])[::10]
pumps = np.column_stack([record["u1_d"], record["u2_d"]])[::10]

# The published fit from the same two sensors, which also leaves a3 and a4 at their nominal value.
published = {"a1": 0.026567, "a2": 0.027139}
nominal = mhe_models.quadruple_tank(dt=0.1).model.with_parameters(a1=0.03, a2=0.03, a3=0.03, a4=0.03)
estimator = mhe.MHE(
    nominal.with_unknown("a1", "a2"),
    horizon=10,
    x0={"h1": 6.0, "h2": 6.0, "h3": 3.0, "h4": 3.0},
    P0=[1.0, 1.0, 1.0, 1.0, 0.005**2, 0.005**2],
    Q={"h1": 1e-5, "h2": 1e-5, "h3": 1e-7, "h4": 1e-7},
    R={"h1": 0.03**2, "h2": 0.07**2},
)
result = estimator.run(levels[:, :2], pumps)

errors = np.sqrt(np.mean((result.x[:, 2:4] - levels[:, 2:])[result.t >= 60] ** 2, axis=0))
print(f"{result.ok.sum()} of {len(result)} steps ok")
print(f"Against the withheld sensors, second half: h3 {errors[0]:.3f} cm, h4 {errors[1]:.3f} cm RMS")
for name, area in published.items():
    print(f"{name} = {result[name][-1]:.6f} cm2, {result[name][-1] / area - 1:+.2%} from the published fit")
if arguments.plot:
    figure = result.plot(["h3", "h4", "a1", "a2"])
    references = [*levels.T[2:], *(np.full(len(result), area) for area in published.values())]
    for panel, reference in zip(figure.axes, references, strict=True):
        (line,) = panel.plot(result.t, reference, "k--", linewidth=0.8)
    figure.axes[0].legend([line], ["Withheld sensor or published fit"], frameon=False, loc="upper right")
    figure.savefig(arguments.plot, dpi=200)
