"""The estimator of tclab_setup.py on a measured TCLab record, from Python.

    python examples/tclab_record.py tclab_sine_test_5min_period.csv [PLOT.png]

The log is in the folder data/ of github.com/dowlinglab/pyomo-doe (Alexander Dowling's group, University of
Notre Dame; BSD 3-Clause licence).
"""

import argparse

import numpy as np
import pandas as pd
from tclab_setup import estimator, published

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("log", help="the CSV file")
parser.add_argument("plot", nargs="?", help="where to save a figure")
arguments = parser.parse_args()

result = estimator.run(pd.read_csv(arguments.log))

print(f"{result.ok.sum()} of {len(result)} steps ok")
print(f"One step ahead: {np.sqrt(np.mean(result.innovation**2)):.3f} K RMS")
for name, value, std in zip(result.model.states[2:], result.x[-1, 2:], result.std[-1, 2:], strict=True):
    print(f"{name} = {value:.4g} +- {std:.2g} (published {published[name]:.4g})")
if arguments.plot:
    result.plot().savefig(arguments.plot, dpi=200)
