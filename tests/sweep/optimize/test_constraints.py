"""Optima under constraints, against published values, closed forms and SciPy's SLSQP."""

import itertools
import math

import numpy as np
import oracle
import pytest
from oracle import close
from scipy import linalg
from scipy.optimize import minimize

import clogsweep
from clogsweep import Chain, Schedule, define, optimize

RATES = {"lam": (1e-3, 1e3), "mu_star": (1e-4, 10)}
TRADE = "circular", "throughput - 2 * mu_star", RATES


def steady(lam, mu_star, N):
    """The throughput and the chance of being blocked."""
    waits = [1 / lam]
    for k in range(N - 1, 0, -1):
        waits.append((1 + k * waits[-1]) / lam)
    blocked = 1 / (1 + mu_star * sum(waits))
    return lam * blocked * mu_star * sum(waits), blocked


def by_slsqp(objective, constraints, bounds, starts=24):
    """The highest feasible end of many runs on a log scale. A constraint is (kind, function)."""
    logs, best = np.log(list(bounds.values())), -math.inf
    given = [{"type": kind, "fun": lambda u, f=f: f(*np.exp(u))} for kind, f in constraints]
    for start in np.random.default_rng(0).uniform(*logs.T, (starts, len(logs))):
        u = minimize(
            lambda u: -objective(*np.exp(u)),
            start,
            method="SLSQP",
            bounds=logs,
            constraints=given,
            tol=1e-13,
        ).x
        broken = [abs(c["fun"](u)) if c["type"] == "eq" else -c["fun"](u) for c in given]
        best = max(best, objective(*np.exp(u))) if max(broken) < 1e-9 else best
    return best


def as_good(found, best):
    assert math.isfinite(best) and found.status <= 1
    assert found.objective >= best - 1e-7 * abs(best)


def test_a_limit_on_blocking_with_its_price():
    grid, limits = {"N": 5, "limit": 0.05}, ["p_blocked <= limit"]
    best = optimize(*TRADE, grid, subject_to=limits, outputs=["throughput", "p_blocked"])
    close([best.lam, best.mu_star, best.multiplier[0]], [0.817147, 0.0995242, 3.37335], 2e-6)
    close([best.objective, best.p_blocked], [0.5772413502, 0.05], 1e-10)
    close(best.throughput, oracle.steady_throughput(best.lam.item(), best.mu_star.item(), 5))
    assert best.status == 0 and best.constraint.values.tolist() == limits
    assert abs(best.slack[0]) < 1e-14


@pytest.mark.parametrize("comparison", ["<=", "=="])
def test_active_and_idle_limits_down_to_1e_9_against_slsqp(comparison):
    grid = {"N": [2, 5, 12], "limit": [1e-9, 1e-4, 0.05, 0.4, 0.999]}
    found = optimize(*TRADE, grid, subject_to=f"p_blocked {comparison} limit")
    for N, limit in itertools.product(*grid.values()):
        point, kind = found.sel(N=N, limit=limit), "eq" if comparison == "==" else "ineq"
        best = by_slsqp(
            lambda lam, flush, N=N: steady(lam, flush, N)[0] - 2 * flush,
            [
                (
                    kind,
                    lambda lam, flush, N=N, limit=limit: math.log(limit / steady(lam, flush, N)[1]),
                )
            ],
            RATES,
        )
        if best == -math.inf:  # N = 2 cannot block so rarely within these bounds
            assert point.status == 4 and np.isnan(point.lam) and point.slack < 0
            continue
        as_good(point, best)
        blocked = steady(point.lam.item(), point.mu_star.item(), N)[1]
        assert blocked <= limit * (1 + 1e-9) and (kind == "ineq" or blocked >= limit * (1 - 1e-9))
    assert (found.status == 4).sum() == 1
    if comparison == "<=":
        assert (found.multiplier * found.slack).max() < 1e-12 and (found.multiplier == 0).any()


@pytest.mark.parametrize(
    ("constraint", "minimise", "gain"),
    [
        ("p_blocked <= x", False, 1),
        ("x >= p_blocked", True, -1),
        ("p_blocked == x", False, 1),
        ("-p_blocked >= -x", False, 1),
    ],
)
def test_a_multiplier_is_the_slope_of_the_optimum(constraint, minimise, gain):
    x, objective = 0.05 + np.array([-1e-5, 0, 1e-5]), f"{gain} * ({TRADE[1]})"
    best = optimize(
        "circular", objective, RATES, {"N": 5, "x": x}, subject_to=constraint, minimize=minimise
    )
    close(best.multiplier[1, 0], gain * (best.objective[2] - best.objective[0]) / 2e-5, 1e-6)


WIDE = (-50, 50)

# By their numbers in Hock and Schittkowski (1981): the objective, bounds, constraints and minimum.
PUBLISHED = {
    6: ("(1 - a)**2 + 1", [WIDE] * 2, ["10 * (b - a**2) == 0"], 1),
    7: ("log(1 + a**2) - b", [WIDE] * 2, ["(1 + a**2)**2 + b**2 == 4"], -math.sqrt(3)),
    14: (
        "(a - 2)**2 + (b - 1)**2",
        [WIDE] * 2,
        ["a - 2 * b + 1 == 0", "a**2 / 4 + b**2 <= 1"],
        9 - 2.875 * math.sqrt(7),
    ),
    15: (
        "100 * (b - a**2)**2 + (1 - a)**2",
        [(-50, 0.5), WIDE],
        ["a * b >= 1", "a + b**2 >= 0"],
        306.5,
    ),
    21: ("0.01 * a**2 + b**2 - 100", [(2, 50), WIDE], ["10 * a - b >= 10"], -99.96),
    35: (
        "9 - 8*a - 6*b - 4*c + 2*a**2 + 2*b**2 + c**2 + 2*a*b + 2*a*c",
        [(0, 50)] * 3,
        ["a + b + 2 * c <= 3"],
        1 / 9,
    ),
    36: ("-a * b * c", [(0, 20), (0, 11), (0, 42)], ["a + 2 * b + 2 * c <= 72"], -3300),
    40: ("-a * b * c * d", [WIDE] * 4, ["a**3 + b**2 == 1", "a**2 * d == c", "d**2 == b"], -0.25),
    43: (
        "a**2 + b**2 + 2*c**2 + d**2 - 5*a - 5*b - 21*c + 7*d",
        [WIDE] * 4,
        [
            "a**2 + b**2 + c**2 + d**2 + a - b + c - d <= 8",
            "a**2 + 2*b**2 + c**2 + 2*d**2 - a - d <= 10",
            "2*a**2 + b**2 + c**2 + 2*a - b - d <= 5",
        ],
        -44,
    ),
    44: (
        "a - b - c - a*c + a*d + b*c - b*d",
        [(0, 50)] * 4,
        [
            "a + 2*b <= 8",
            "4*a + b <= 12",
            "3*a + 4*b <= 12",
            "2*c + d <= 8",
            "c + 2*d <= 8",
            "c + d <= 5",
        ],
        -15,
    ),
    71: (
        "a * d * (a + b + c) + c",
        [(1, 5)] * 4,
        ["a * b * c * d >= 25", "a**2 + b**2 + c**2 + d**2 == 40"],
        17.0140173,
    ),
    76: (
        "a**2 + 0.5*b**2 + c**2 + 0.5*d**2 - a*c + c*d - a - 3*b + c - d",
        [(0, 50)] * 4,
        ["a + 2*b + c + d <= 5", "3*a + b + 2*c - d <= 4", "b + 4*c >= 1.5"],
        -103 / 22,
    ),
    100: (
        "(a-10)**2 + 5*(b-12)**2 + c**4 + 3*(d-11)**2 + 10*e**6 + 7*f**2 + g**4"
        " - 4*f*g - 10*f - 8*g",
        [WIDE] * 7,
        [
            "2*a**2 + 3*b**4 + c + 4*d**2 + 5*e <= 127",
            "7*a + 3*b + 10*c**2 + d - e <= 282",
            "23*a + b**2 + 6*f**2 - 8*g <= 196",
            "4*a**2 + b**2 - 3*a*b + 2*c**2 + 5*f - 11*g <= 0",
        ],
        680.6300573,
    ),
}


@pytest.mark.parametrize("number", PUBLISHED)
def test_hock_and_schittkowski(number):
    objective, bounds, constraints, least = PUBLISHED[number]
    over = dict(zip("abcdefg", bounds, strict=False))
    best = optimize("erlang", objective, over, subject_to=constraints, minimize=True)
    close(best.objective, least, 1e-8)
    is_equality = np.array(["==" in text for text in constraints])
    assert best.status <= 1 and (np.where(is_equality, -abs(best.slack), best.slack) > -1e-9).all()


def test_of_two_separate_feasible_parts_the_better_is_found():
    best = optimize(
        "erlang", "x + tilt * x**2", {"x": (-3, 2)}, {"tilt": [0, 2]}, subject_to="x**2 >= 1"
    )
    close(best.x, [2, -3])
    best = optimize(
        "erlang", "-(x - c)**2", {"x": (-3, 3)}, {"c": [-0.1, 0.1]}, subject_to="x**2 >= 1"
    )
    close(best.x, [-1, 1])
    close(best.multiplier, 0.9)


def test_a_schedule_under_a_budget_against_slsqp():
    names, stages = ["a", "b", "c"], [{"duration": 1, "lam": name} for name in "abc"]
    over, exits = dict.fromkeys(names, (1e-3, 20)), np.array([0, 1, 0.2])

    def served(*rates):
        p = np.array([1.0, 0, 0, 0])
        for lam in rates:
            q = np.array([[-lam, lam, 0], [1, -1 - lam, lam], [0.1, 0, -0.1]])
            p = p @ linalg.expm(np.pad(np.c_[q, exits], ((0, 1), (0, 0))))
        return p[-1]

    model, grid = Schedule("circular", stages), {"N": 2, "mu_star": 0.1, "t": 3, "budget": [1, 30]}
    found = optimize(model, "cumulative_throughput", over, grid, subject_to="a + b + c <= budget")
    for budget in grid["budget"]:
        best = by_slsqp(served, [("ineq", lambda *x, budget=budget: budget - sum(x))], over, 6)
        as_good(found.sel(budget=budget), best)
    assert found.multiplier[0] > 0 == found.multiplier[1]


def erlang_loss(lam, N):
    return lam**N / math.factorial(N) / sum(lam**k / math.factorial(k) for k in range(N + 1))


def test_the_fewest_servers_and_none_that_are_enough():
    grid, limit = {"lam": [0.1, 5, 20, 200]}, "p_blocked <= 0.01"
    best = optimize(
        "erlang", "N", {"N": (1, 60)}, grid, subject_to=limit, outputs="p_blocked", minimize=True
    )
    fewest = [
        next(N for N in range(1, 60) if erlang_loss(lam, N) <= 0.01) for lam in grid["lam"][:3]
    ]
    close(best.N, [*fewest, math.nan])
    close(best.p_blocked[:3], list(map(erlang_loss, grid["lam"], fewest)))
    assert best.status.values.tolist() == [0, 0, 0, 4] and (best.multiplier[:3] == 0).all()


def test_a_whole_number_and_a_rate_together_for_a_chain_whose_size_it_is():
    def moves(n, lam, servers):
        if n < servers:
            yield n + 1, lam
        if n:
            yield n - 1, n

    loss = Chain.explore(0, moves, {"busy": lambda n: n, "full": lambda n, servers: n == servers})
    over = {"servers": (1, 4), "lam": (0, 50)}
    best = optimize(loss, "busy - 0.3 * servers", over, subject_to="full <= 0.1", outputs=["full"])
    assert best.servers == 4 and best.status == 1
    close([best.full, erlang_loss(best.lam.item(), 4)], 0.1)


def test_formulas_functions_points_and_an_absent_output():
    model = define("circular", lam="rho * N", load=lambda occupancy, N: occupancy / N)
    points, outputs = {"N": [2, 3], "most": [0.2, 0.3]}, ["load", "rho_at_max_throughput"]
    best = optimize(
        model,
        lambda throughput: throughput,
        {"rho": (0, 9)},
        {"mu_star": 2},
        points=points,
        subject_to="load <= most",
        outputs=outputs,
    )
    close(best["load"], points["most"])
    assert (best.status == 0).all() and np.isnan(best.rho_at_max_throughput).all()


def test_a_store_resumes_grows_and_knows_its_constraints(here, small_tiles, cli):
    def stored(limit, subject_to="p_blocked <= limit", **more):
        return optimize(*TRADE, {"N": 2, "limit": limit}, "s.zarr", subject_to=subject_to, **more)

    first = stored([1e-9, 0.05]).load()
    assert stored([1e-9, 0.05], "p_blocked≤limit").identical(first)
    grown = stored([0.1], extend=True, outputs="p_blocked")
    close(grown.p_blocked, [math.nan, 0.05, 0.1])
    close(grown.multiplier[:2], first.multiplier)
    assert clogsweep.open("s.zarr").status.values.tolist() == grown.status.values.tolist()
    with pytest.raises(ValueError, match="constraints"):
        stored([1e-9, 0.05, 0.1], "p_blocked <= 2 * limit")
    cli("export", "s.zarr", "s.csv")
    assert "p_blocked <= limit" in "".join(path.read_text() for path in here.glob("*.csv"))


def test_from_the_command_line(cli):
    words = (
        "model=erlang grid.lam=5 optimize.objective=N optimize.minimize=true optimize.over.N=[1,30]"
    )
    limits = "optimize.subject_to=[p_blocked <= 0.01, min(throughput, 9) >= 4]"
    printed = cli(*words.split(), limits, "outputs=[p_blocked]", "store=s.zarr")
    assert "N = 11.0\n" in printed
    assert clogsweep.open("s.zarr").constraint.size == 2


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"subject_to": "p_blocked < 0.1"}, "two formulas around one of <=, >= and ==, got"),
        ({"subject_to": "0 <= p_blocked <= 1"}, "a constraint of its own"),
        ({"subject_to": ["lam >= 1", lambda lam: lam]}, "constraint 2 of subject_to must be"),
        ({"subject_to": {"lam": 1}}, "subject_to must be a constraint, or a list"),
        ({"subject_to": ["lam>=1", "lam >= 1"]}, "each constraint once"),
        ({"subject_to": "p_blockd <= 0.1"}, "did you mean 'p_blocked'"),
        ({"subject_to": "p_blocked <= "}, "right side of constraint 1 .* it is empty"),
        ({"subject_to": "probability <= 1"}, "one number, got probability for each state"),
        ({"outputs": "probability"}, "for each state; pass the optimum to run"),
        ({"outputs": "status"}, "gives anyway, got status"),
        ({"outputs": "t_where_survival"}, "needs level"),
    ],
)
def test_mistakes(more, message, compilations):
    with pytest.raises(ValueError, match=message):
        optimize("erlang", "throughput", {"lam": (1, 2)}, {"N": 1}, **more)
    assert not compilations


def test_one_output_is_drawn_against_another_with_marks_where_a_limit_binds():
    grid = {"N": [2, 3], "mu_star": 0.1, "limit": [1e-12, 0.1, 0.3, 0.99]}
    given = {"subject_to": "p_blocked <= limit", "outputs": "p_blocked"}
    best = optimize("circular", "throughput", {"lam": (0.01, 100)}, grid, **given)
    (ax,) = clogsweep.plot(best, output="objective", x="p_blocked", along="limit", hue="N").axes
    curve, marks = ax.lines[:2]
    close(curve.get_xydata(), np.c_[best.p_blocked[0], best.objective[0]])
    close(marks.get_xdata(), [0.1, 0.3])
    assert "blocked" in ax.get_xlabel()
    with pytest.raises(ValueError, match=r"y needs a coordinate as plot\.x, got the output lam"):
        clogsweep.plot(best, x="lam", y="N")
    with pytest.raises(ValueError, match=r"along needs an output as plot\.x, got limit"):
        clogsweep.plot(best, x="limit", along="N")
