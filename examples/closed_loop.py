"""Hold a CSTR at an unstable point from its temperature alone, while its jacket fouls and its sensor fails.

    python examples/closed_loop.py

MHE estimates the concentration and the heat transfer, and NMPC uses both, so no offset remains.
"""

import numpy as np

import mhe
import nmpc


def rates(x, u, p):
    """The reactor of Seborg, Edgar and Mellichamp, in mol/L, K and minutes."""
    reaction = 7.2e10 * np.exp(-8750 / x.T) * x.CA
    return {"CA": 1 - x.CA - reaction, "T": 350 - x.T + 209.2 * reaction + p.UA / 23900 * (u.Tc - x.T)}


reactor = mhe.Model(
    states=["CA", "T"],
    inputs=["Tc"],
    parameters={"UA": 5e4},
    ode=rates,
    outputs=["T"],
    bounds={"CA": (0, None), "Tc": (260, 340), "UA": (1e4, 1e5)},
    dt=0.05,
)
faults = [mhe.Fault("step", "UA", 4e4, start=4), mhe.Fault("dropout", "T", start=6.5, end=6.8)]
plant = mhe.Plant(reactor, x0=[0.6, 342], Q=[1e-6, 1e-3], R=0.2**2, faults=faults)

model = reactor.with_unknown("UA")
estimator = mhe.MHE(
    model, horizon=10, x0={"CA": 0.7, "T": 342}, P0=[0.2**2, 1, 2e3**2], Q=[1e-6, 1e-3, 300**2], R=0.2**2
)
controller = nmpc.NMPC(
    model, horizon=20, setpoints={"T": {0: 350, 8: 360}}, move_weights={"Tc": 0.1}, rate_bounds={"Tc": 10}
)

record = nmpc.closed_loop(plant, estimator, controller, steps=240, seed=0)
record.to_frame().to_csv("closed_loop.csv", index=False)
record.plot().savefig("closed_loop.png", dpi=200)
print(f"T over the last two minutes: {record['T'][-40:].mean():.2f} K, for a set-point of 360 K")
print(f"UA over the same time: {record.estimates['UA'][-40:].mean():.0f} J/(min K), for a true 40000")
print("Wrote closed_loop.csv and closed_loop.png")
