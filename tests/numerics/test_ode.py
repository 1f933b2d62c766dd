"""The solvers against SciPy's and against closed forms, and their gradients against finite differences."""

import numpy as np
import pytest
from scipy import integrate, linalg

from mhcli.errors import InputError
from mhcli.numerics.runge_kutta import EXPLICIT, IMPLICIT
from tests.model.harness import Compiled, assert_gradient, build, memory_at, values_of

TIMES = np.array([0.3, 1.0, 2.5, 7.0, 12.0])
PREY = "f(t, z, p) = [p[0] * z[0] - p[1] * z[0] * z[1], p[2] * z[0] * z[1] - p[3] * z[1]]"


@pytest.mark.parametrize(("tableau", "order"), [(EXPLICIT, 5), (IMPLICIT, 4)])
def test_the_tableaux_have_their_orders(tableau, order):
    """Butcher's conditions up to order 4, and the quadrature of the highest power."""
    a = np.diag([0] + [tableau.diagonal] * len(tableau.rows))
    for i, row in enumerate(tableau.rows, 1):
        a[i, :i] = row
    c = a.sum(axis=1)
    trees = [(1, c**0, 1), (2, c, 2), (3, c**2, 3), (3, a @ c, 6), (4, c**3, 4), (4, c * (a @ c), 8)]
    trees += [(4, a @ c**2, 12), (4, a @ a @ c, 24), (5, c**4, 5), (5, a @ a @ a @ c, 120), (5, (a @ c) ** 2, 20)]
    for weights, reached in ((tableau.weights, order), (tableau.embedded, order - 1)):
        for _, values, density in (tree for tree in trees if tree[0] <= reached):
            assert np.dot(weights, values) == pytest.approx(1 / density, abs=1e-14)


# The rates in the spec and in Python, the start, the parameters and the times.
PROBLEMS = {
    "predators": (
        PREY,
        lambda t, z, p: [p[0] * z[0] - p[1] * z[0] * z[1], p[2] * z[0] * z[1] - p[3] * z[1]],
        [30, 4],
        [0.55, 0.028, 0.024, 0.8],
        TIMES,
    ),
    "tiny units": ("f(t, z, p) = -p[0] * z**2", lambda t, z, p: -p[0] * z**2, [1e-12], [3e12], TIMES),
    "from nothing": (
        "f(t, z, p) = [p[0] * (t > 1.5) - z[0], z[0] - z[1]]",
        lambda t, z, p: [p[0] * (t > 1.5) - z[0], z[0] - z[1]],
        [0, 0],
        [2.0],
        TIMES,
    ),
    "forced": (
        "f(t, z, p) = interp(t, [0, 2, 9], [1, p[0], 0]) - [1, 2, 3][floor(t / 5)] * z",
        lambda t, z, p: np.interp(t, [0, 2, 9], [1, p[0], 0]) - (t // 5 + 1) * z,
        [1],
        [4.0],
        # Where the rates jump or bend, a step should end.
        np.array([2.0, 5, 9, 10, 12]),
    ),
    "sums": (
        "f(t, z, p) = p[0] * (mean(z) - z) + 0.1 * sin(cumsum(z)) - [sum(z[:i]) / 50 for i in range(9)]",
        lambda t, z, p: p[0] * (z.mean() - z) + 0.1 * np.sin(z.cumsum()) - (z.cumsum() - z) / 50,
        list(range(9)),
        [0.4],
        TIMES,
    ),
}
STIFF = {
    "Robertson": (
        "gain(z, p) = p[0] * z[0] - p[2] * z[1] * z[2]; "
        "f(t, z, p) = [-gain(z, p), gain(z, p) - p[1] * z[1]**2, p[1] * z[1]**2]",
        lambda t, z, p: [
            p[2] * z[1] * z[2] - p[0] * z[0],
            p[0] * z[0] - p[2] * z[1] * z[2] - p[1] * z[1] ** 2,
            p[1] * z[1] ** 2,
        ],
        [1, 0, 0],
        [0.04, 3e7, 1e4],
        np.array([0.4, 40, 4e3, 4e5]),
    ),
    "van der Pol": (
        "f(t, z, p) = [z[1], p[0] * (1 - z[0]**2) * z[1] - z[0]]",
        lambda t, z, p: [z[1], p[0] * (1 - z[0] ** 2) * z[1] - z[0]],
        [2, 0],
        [1000.0],
        np.array([10, 500, 1200, 2000]),
    ),
}


@pytest.mark.parametrize(
    ("name", "stiff"),
    [*((name, stiff) for name in PROBLEMS for stiff in (False, True)), *((name, True) for name in STIFF)],
)
def test_against_scipy(name, stiff):
    definition, rates, start, p, times = (PROBLEMS | STIFF)[name]
    size = max(start) or 1
    exact = integrate.solve_ivp(
        rates, (0, times[-1]), start, "LSODA", times, args=(p,), rtol=1e-12, atol=1e-15 * size
    ).y.T
    call = f"ode(f, {start}, times, p, stiff={stiff}"
    calls = f"usual = {call}); fine = {call}, rtol=1e-9, max_steps=100000)"
    usual, fine = values_of(
        build(f"{definition}; p ~ flat(shape={len(p)}); {calls}", times=times), ["usual", "fine"], p=p
    )
    for pair, tolerance in ((usual, 2e-4), (fine, 5e-7)):
        np.testing.assert_array_equal(*pair)
        np.testing.assert_allclose(pair[0], exact, rtol=tolerance, atol=1e-14 * size)


@pytest.mark.parametrize("stiff", [False, True])
def test_gradients_by_everything(stiff):
    call = f"ode(f, [z0, 4], times * stretch, p, t0=start, rtol=1e-11, max_steps=100000, stiff={stiff})"
    model = build(
        f"{PREY}; p ~ flat(shape=4); z0 ~ flat(); start ~ flat(); stretch ~ flat(); logp += sin({call} / 20)",
        times=TIMES[:3],
    )
    assert_gradient(model, memory_at(model, p=[0.55, 0.028, 0.024, 0.8], z0=30, start=-0.2, stretch=1.1))


def test_the_gradient_of_a_stiff_system_at_the_usual_tolerance():
    model = build(
        "f(t, z, k, c) = [-k * z[0], c * (z[0] - z[1])]; k ~ flat(); c ~ flat(); "
        "logp += ode(f, [1, 0], 2, k, c, stiff=True)[1]"
    )
    k, c = 0.7, 1e6
    value, found = c / (c - k) * np.exp(-2 * k), Compiled(model, memory_at(model, k=k, c=c), with_gradient=True)
    np.testing.assert_allclose(
        found.adjoint[model.parameters, 0], [value * (1 / (c - k) - 2), -value * k / c / (c - k)], rtol=1e-4
    )


def test_each_subject_has_its_own_times_in_any_order():
    who, times = np.array([1, 0, 1, 2, 1, 0, 1]), np.array([3.0, 2, 0, 1, 3, 0.5, 1.5])
    target = """f(t, z, s) = [-k[s] * z[0], k[s] * z[0] - z[1] / 2]; k ~ flat(shape=3)
    c[who == s] = ode(f, [dose[s], 0], times[who == s], s, rtol=1e-11)[:, 1] for s in range(3); logp += sin(c)"""
    model, k, dose = build(target, who=who, times=times, dose=[5, 7, 2]), np.array([1.0, 2, 3]), np.array([5, 7, 2])
    exact = dose[who] * k[who] / (k[who] - 0.5) * (np.exp(-times / 2) - np.exp(-k[who] * times))
    np.testing.assert_allclose(values_of(model, ["c"], k=k)[0], [exact] * 2, rtol=1e-9)
    assert_gradient(model, memory_at(model, k=k))


def test_repeated_doses_are_a_recurrence_of_solves():
    target = """f(t, z, A) = A @ z; A ~ flat(shape=(2, 2)); s[0] = [1, 0]
    s[d] = ode(f, s[d - 1] + [1, 0], 1.5, A, rtol=1e-11) for d in range(1, 4); logp += sin(s)"""
    model, rates, states = build(target), np.array([[-1.0, 0.2], [1, -0.5]]), [np.array([1.0, 0])]
    for _ in range(3):
        states.append(linalg.expm(1.5 * rates) @ (states[-1] + [1, 0]))
    np.testing.assert_allclose(values_of(model, ["s"], A=rates)[0], [states] * 2, rtol=1e-9)
    assert_gradient(model, memory_at(model, A=rates))


def test_an_equation_of_data_alone_is_data():
    value = build("f(t, z) = -z; x = ode(f, 2, [1, 0])").variables["x"].value
    np.testing.assert_allclose(value.array, [2 / np.e, 2], rtol=1e-5)


@pytest.mark.parametrize(
    ("rates", "options", "good", "bad"),
    [
        ("k * z**2", "", 0.1, 1),
        ("k * z**2", ", stiff=True", 0.1, 1),
        ("sqrt(k - t)", "", 3, 1),
        ("-k * z", ", max_steps=50", 1, 1e4),
        ("[1, 2][floor(k * t)]", "", 0.5, 3),
    ],
)
def test_a_failure_rejects_its_own_lane_and_is_counted(rates, options, good, bad):
    # A comparison alone would take the failure for False.
    model = build(f"f(t, z, k) = {rates}; k ~ flat(); logp += ode(f, 1, [1, 2], k{options})[0] > 0")
    found = Compiled(model, memory_at(model, 3, k=[good, bad, good]))
    np.testing.assert_array_equal(found.density, [1, np.nan, 1])
    assert found.memory[model.solves[0].failures].tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("ode(g, 1, [1], k)", "'g' is not a function of the spec"),
        ("ode(f, 1)", r"write ode\(f, z0, times, \.\.\.\)"),
        ("ode(f, 1, [1])", "f is missing its k"),
        ("ode(f, 1, [-1], k)", "the time -1 is not finite, or is before t0"),
        ("ode(f, 1, [1], [k, k])", r"have shape \(2\), but z0 has a scalar"),
        ("ode(f, 1, [1], k, rtol=k)", "rtol must be computed from data"),
        ("ode(f, 1, [1], k, atol=[1, 2])", "one for each state"),
        ("ode(f, 1, [1], k, stif=True)", "Did you mean 'stiff'"),
        ("ode(f, 1, [1], -1e4)", "cannot be solved"),
        ("ode(f, ones(300), [1], k)", "the limit is 1 to 200"),
        ("ode(h, [1, 2], [1], k)", r"inv\(A\) @ z"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        build(f"f(t, z, k) = -k * z; h(t, z, k) = solve(k * eye(2), z); k ~ flat(); x = {call}")
