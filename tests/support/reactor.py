"""The exothermic CSTR of Seborg, Edgar and Mellichamp, which is unstable at 350 K."""

import casadi as ca

import mhe

UNSTABLE = [0.5, 350.0]


def rates(CA, T, Tc, k0=7.2e10, UA=5e4):
    reaction = k0 * ca.exp(-8750 / T) * CA
    return ca.vertcat(1 - CA - reaction, 350 - T + 209.2 * reaction + UA / 23900 * (Tc - T))


def reactor(**options):
    return mhe.Model(
        states=["CA", "T"],
        inputs=["Tc"],
        parameters={"k0": 7.2e10, "UA": 5e4},
        ode=lambda x, u, p: rates(x.CA, x.T, u.Tc, p.k0, p.UA),
        outputs=["T"],
        bounds={"CA": (0, None), "Tc": (250, 350)},
        dt=0.05,
        **options,
    )


def lag(**options):
    """``x+ = a x + u``, measured."""
    return mhe.Model(
        states=["x"],
        inputs=["u"],
        parameters={"a": 0.5},
        step=lambda x, u, p: [p.a * x.x + u.u],
        outputs=lambda x, u, p: {"y": x.x},
        **options,
    )
