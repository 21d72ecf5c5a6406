import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import mhe
import mhe_models


def hidden_system(seed, decades):
    """A, C and the rank of a system with an unobservable part, rotated and then given wild units."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 10)
    rank = rng.integers(1, n + 1)
    A, C = rng.standard_normal((n, n)), rng.standard_normal((rng.integers(1, 3), n))
    if decades:
        rates = 10 ** (decades * rng.permutation(np.linspace(0, 1, n)) - 3)
        A = (0.5 * np.tril(A, -1) - np.eye(n)) * rates[:, None]
    A[:rank, rank:] = C[:, rank:] = 0
    turn = np.linalg.qr(rng.standard_normal((n, n)))[0] if seed % 2 else np.eye(n)
    units = 10 ** rng.uniform(-9, 9, n)
    C = C @ turn.T / units * 10 ** rng.uniform(-6, 6, (len(C), 1))
    return turn @ A @ turn.T * units[:, None] / units, C, rank


@pytest.mark.parametrize(("continuous", "decades"), [(False, 0), (True, 0), (True, 8)])
def test_ranks_are_right_in_any_units(continuous, decades):
    for seed in range(8):
        A, C, rank = hidden_system(seed, decades)
        model = mhe.Model.linear(A, C=C, continuous=continuous)
        report = mhe.observability(model, np.ones(len(A)))
        assert report.rank == rank
        assert len(report.unobservable) == len(A) - rank
        for direction in report.unobservable:
            v = np.array([direction.get(name, 0.0) for name in model.states])
            assert (np.abs(C @ v) <= 1e-3 * np.abs(C) @ np.abs(v)).all()


def test_a_long_chain_is_seen_from_its_end_and_not_from_its_middle():
    chain = np.diag(np.ones(29), -1) - np.eye(30)
    for sensor in (29, 11):
        model = mhe.Model.linear(chain, C=np.eye(30)[[sensor]], continuous=True)
        assert mhe.observability(model, np.ones(30)).rank == sensor + 1


def test_singular_values_and_index_follow_their_definition():
    A, C, x = np.array([[0.9, 0.2], [0.0, 0.5]]), np.array([[1.0, 0.0]]), np.array([2.0, 30.0])
    _, values, vectors = np.linalg.svd(np.vstack([C, C @ A]) * x / 0.1)
    report = mhe.observability(mhe.Model.linear(A, C=C), x, R=0.01)
    np.testing.assert_allclose(report.singular_values, values)
    np.testing.assert_allclose(list(report.index.values()), values @ np.abs(vectors) / values.sum())


def test_tclab_has_three_identifiable_parameters_of_four():
    case = mhe_models.tclab()
    record = case.plant.simulate(150, case.inputs)
    four = case.model.with_unknown("Ua", "Ub", "CH", "CS")
    start = {"TH": 22.2, "TS": 22.2}
    report = mhe.observability(four, start, record.u)
    assert (report.rank, report.findings) == (5, ("Ub, CH and CS cannot be told apart.",))
    assert mhe.observability(four, record).rank == 5  # Process noise must not pass for information.
    assert mhe.observability(four, {"TH": 40, "TS": 35}, [50]).rank == 3
    assert mhe.observability(case.model.with_unknown("Ua", "Ub", "CH"), start, record.u).observable
    plt.close(report.plot())


def test_the_furnace_has_the_published_ranks():
    case = mhe_models.arc_furnace()
    x, u = dict(zip(case.model.states, case.plant.x0, strict=True)), [410, 0, 0]
    assert mhe.observability(case.model, x, u).rank == 17
    report = mhe.observability(case.model.with_unknown("h_SC", "k_PBR", "F_W", "P_ext", "z_S"), x, u)
    assert (report.rank, report.findings) == (21, ("N_R and k_PBR cannot be told apart.",))


def test_an_algebraic_sensor_sees_only_what_determines_it():
    model = mhe.Model(
        states=["a", "b", "c"],
        algebraics=["z"],
        ode=lambda x, u, p: [-x.a + x.b**2, -2 * x.b, x.z - x.c],
        algebraic=lambda x, u, p: [x.z**3 + x.z - x.a],
        outputs=["z"],
        dt=0.1,
    )
    for times in (None, 0.1 * np.arange(10)):
        assert mhe.observability(model, [1, 1, 1], t=times).findings == ("c has no effect on the outputs.",)
    assert mhe.observability(model, [1, 0, 1]).rank == 1


def test_bad_points_are_refused():
    model = mhe.Model(states=["h"], inputs=["q"], ode=lambda x, u, p: [u.q - x.h**0.5], outputs=["h"], dt=1)
    with pytest.raises(ValueError, match="no finite derivative in 'h'"):
        mhe.observability(model, [0.0], [1.0])
    with pytest.raises(ValueError, match="Give 3 rows"):
        mhe.observability(model, np.ones((3, 1)), np.ones((5, 1)))
    with pytest.raises(TypeError, match="must be an mhe"):
        mhe.observability("tank", [1.0])


def test_sensor_sets_are_ranked_by_the_riccati_solution():
    A = np.array([[0.8, 0.0, 0.0], [0.3, 0.7, 0.0], [0.0, 0.3, 0.6]])
    Q, R = np.diag([0.1, 0.01, 0.01]), np.array([0.01, 0.02, 1.0])
    model, tuning = mhe.Model.linear(A, outputs=["a", "b", "c"]), {"P0": 1.0, "Q": Q, "R": R}
    table = mhe.rank_sensors(model, np.ones(3), sets=2, **tuning)
    assert list(table.sensors) == [("a", "b"), ("a", "c"), ("b", "c")]
    for row in table.itertuples():
        chosen = ["abc".index(name) for name in row.sensors]
        C, noise = np.eye(3)[chosen], np.diag(R[chosen])
        prior = solve_discrete_are(A.T, C.T, Q, noise)
        posterior = np.linalg.inv(np.linalg.inv(prior) + C.T @ np.linalg.inv(noise) @ C)
        np.testing.assert_allclose(row[3:], posterior.diagonal() ** 0.5, rtol=1e-6)
    assert mhe.rank_sensors(model, np.ones(3), targets=["x2"], **tuning).sensors[0] == ("b",)
    with pytest.raises(ValueError, match="sets names 'd'"):
        mhe.rank_sensors(model, np.ones(3), sets=[["a", "d"]], **tuning)


@pytest.mark.parametrize("x", [[5, 7], [1.3, 0.7], [200, 3], [0.11, 19]])
def test_a_state_that_cancels_is_not_observable(x):
    model = mhe.Model(
        states=["n", "V"], ode=lambda x, u, p: [-0.3 * (x.n / x.V) * x.V, 0], outputs=["n"], dt=1.0
    )
    assert mhe.observability(model, x, t=np.arange(20.0)).rank == 1
