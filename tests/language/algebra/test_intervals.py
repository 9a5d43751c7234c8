"""An enclosure holds every value, and that of a single operation is no wider than it must be."""

import numpy as np
import pytest
import sympy

from screenlang._algebra.intervals import Interval, enclose, factored

x, z, p = sympy.symbols("x z p", real=True)
INF = np.inf
ENDS = [-7, -4, -2, -1, -0.5, -0.0, 0.0, 0.25, 1, 1.5, 2, 3, 5, 8]
OPERATIONS = {
    x + z: np.add,
    x * z: np.multiply,
    sympy.Max(x, z): np.maximum,
    sympy.Min(x, z): np.minimum,
    sympy.Abs(x): lambda x, z: abs(x),
    sympy.atan(x): lambda x, z: np.arctan(x),
    **{
        getattr(sympy, name)(x): lambda x, z, name=name: getattr(np, name)(x)
        for name in ["exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
    },
    **{x**k: lambda x, z, k=k: x**k for k in [-3, -2, -1, -0.5, 0.5, 1.5, 2, 3, 4]},
    x**z: lambda x, z: np.where(x > 0, x**z, np.nan),
}


def bounds(expr, **known):
    known = {sympy.Symbol(name, real=True): value for name, value in known.items()}
    known = {s: Interval(*np.array(v, float)) if s != p else v for s, v in known.items()}
    return tuple(np.array(enclose(expr, known)).tolist())


@pytest.mark.parametrize("expr", OPERATIONS, ids=str)
def test_an_operation_is_enclosed_tightly(expr):
    rng = np.random.default_rng(0)
    lower, upper = np.sort([rng.choice(ENDS, 2, replace=False) for _ in range(600)]).T
    lower, upper = lower.reshape(2, -1), np.where(lower == upper, 1, upper).reshape(2, -1)
    shares = np.r_[1e-13, np.linspace(0, 1, 200)[1:-1], 1 - 1e-13][:, None]
    across = np.clip([[-1e-13], [1e-13]], lower[0] + 1e-13, upper[0] - 1e-13)
    xs = np.r_[lower[0] + shares * (upper[0] - lower[0]), across]
    zs = lower[1] + np.array([0, 0.4, 1])[:, None, None] * (upper[1] - lower[1])
    with np.errstate(all="ignore"):
        values = OPERATIONS[expr](xs, zs).reshape(-1, 300)
    defined = ~np.isnan(values).all(axis=0)
    least, most = np.nanmin(values[:, defined], axis=0), np.nanmax(values[:, defined], axis=0)
    low, high = np.array(bounds(expr, x=(lower[0], upper[0]), z=(lower[1], upper[1])))[:, defined]
    assert (low <= least + 1e-12 * abs(least)).all() and (high >= most - 1e-12 * abs(most)).all()
    # The samples come close to a pole, but do not reach it.
    pole = (low == -INF) & (high == INF) & (most > 15)
    for end, sampled in [(low, least), (high, most)]:
        tight = np.isclose(end, sampled, rtol=2e-3, atol=2e-3)
        assert (tight | pole | (np.isinf(end) & (np.sign(end) * sampled > 15))).all()


@pytest.mark.parametrize(
    ("expr", "known", "expected"),
    [
        (x * z, {"x": (0, 1), "z": (2, INF)}, (0, INF)),
        (x * z, {"x": (-INF, -1), "z": (0, 0)}, (0, 0)),
        (x + z, {"x": (-INF, 0), "z": (1, INF)}, (-INF, INF)),
        (x + z, {"x": (-INF, INF), "z": (1, 2)}, (-INF, INF)),
        (1 / x, {"x": (-INF, 0)}, (-INF, 0)),
        (x**-2, {"x": (-1, 1)}, (-INF, INF)),
        (sympy.sin(x), {"x": (0, INF)}, (-1, 1)),
        (sympy.tan(x), {"x": (-INF, 0)}, (-INF, INF)),
        (sympy.tan(x), {"x": (-2, -np.pi / 2)}, (-INF, INF)),
        (x**p, {"x": (-1, 2), "p": 0.0}, (1, 1)),
        (x**p, {"x": (-1, 2), "p": np.array([1.0, 2.0])}, ([-1, 0], [2, 4])),
        (x**z, {"x": ([-2, 1], [-1, 1]), "z": ([3, 1], [3, 2])}, ([-8, 1], [-1, 1])),
        (x**z, {"x": ([2, 0], [2, 1]), "z": ([3, -1], [3, 1])}, ([8, 0], [8, INF])),
        (x**z, {"x": ([2, 0], [2, 1]), "z": ([3, 0], [3, 1])}, ([8, 0], [8, 1])),
        (1 / x, {"x": (0, 0)}, (np.finfo(float).max, INF)),
    ],
)
def test_endless_and_exact_cases(expr, known, expected):
    assert bounds(expr, **known) == expected


@pytest.mark.parametrize("first", [-1, 0, 1])
@pytest.mark.parametrize("second", [-1, 0, 1])
def test_a_product_that_underflows_keeps_its_sign(first, second):
    low, high = bounds(x * z, x=sorted([0, first * 1e-200]), z=sorted([0, second * 1e-200]))
    assert (low < 0, high > 0) == (first * second < 0, first * second > 0)


@pytest.mark.parametrize("side", [-1, 0, 1])
@pytest.mark.parametrize("power", [2, 3])
def test_a_power_that_underflows_keeps_its_sign(side, power):
    low, high = bounds(x**power, x=sorted([0, side * 1e-200]))
    assert (low < 0, high > 0) == (side**power < 0, side**power > 0)


def test_an_exponential_is_never_zero_and_never_starts_at_infinity():
    assert bounds(sympy.exp(x), x=(-900, -800))[1] > 0
    assert bounds(sympy.exp(x), x=(800, 900))[0] < INF
    assert bounds(x**3, x=(-1e300, -1e200))[1] > -INF


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_only_rounding_is_forgiven_at_zero(size):
    for miss, forgiven in [(4e-16, True), (1e-12, False)]:
        less, more, shift = size * (1 - miss), size * (1 + miss), (-size, -size)
        assert (bounds(x + z, x=(less, 2 * size), z=shift)[0] == 0) == forgiven
        assert (bounds(x + z, x=(0, more), z=shift)[1] == 0) == forgiven
        assert (bounds(x + z, x=shift, z=(less, 2 * size))[0] == 0) == forgiven
        assert (bounds(x + z, x=shift, z=(0, more))[1] == 0) == forgiven
        assert (bounds(sympy.log(x), x=(1 - miss, 2))[0] == 0) == forgiven
        assert (bounds(sympy.log(x), x=(0.5, 1 + miss))[1] == 0) == forgiven
        low, high = bounds(x + z, x=(less, more), z=shift)
        assert low < 0 < high


def test_factoring_tightens_an_enclosure_and_keeps_the_function():
    expr = x * sympy.exp(700 * x) / (1 + x) ** 3 - sympy.exp(700 * x) / (1 + x) ** 2
    assert bounds(factored(expr), x=(0, INF))[1] <= 0 < bounds(expr, x=(0, INF))[1]
    assert float(factored(expr).subs(x, 0.01)) == pytest.approx(-np.exp(7) / 1.01**3)


@pytest.mark.parametrize(
    "expr",
    [
        x**9 - 1,
        x**-9 - 1,
        x ** sympy.Rational(3, 2) - sympy.sqrt(x),
        sympy.exp(2 * x) - 1,
        x**2 - 0.5 * x,
        sum(x**j * z**k for j in range(1, 6) for k in range(1, 6)),
    ],
    ids=["high power", "high negative power", "root", "function", "float", "long"],
)
def test_what_could_take_long_is_not_factored(expr):
    assert factored(expr) == expr
