"""A false proof of convexity would let a local optimum be called optimal.

Each rule meets hundreds of types at once, with random bounds and data. Whatever it proves must hold
on sampled chords and Hessians, and it must prove what the textbook condition beside it promises.
"""

from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from sympy import Rational, atan, cos, cosh, exp, log, sin, sinh, sqrt, tan, tanh

from screenlang._algebra import curvature, hessians, orders
from screenlang._algebra.box import Box
from screenlang._algebra.curvature import Curvature
from screenlang._algebra.intervals import Interval
from screenlang_backends.formulas.formula import Column, Formula

x, z, a, b, p, q, r = sympy.symbols("x z a b p q r", real=True)
ALL, POSITIVE, NEGATIVE = (-np.inf, np.inf), (0.0, np.inf), (-np.inf, 0.0)
HALF, QUARTER = Rational(1, 2), Rational(1, 4)
ENDS = [-np.inf, -2, -1, -0.25, 0, 0, 0, 0.25, 0.5, 1, 2, 4, np.inf]
WEIGHTS = [-2, -0.5, 0, 0.5, 1, 1, 3]
POWERS = [-3, -2, -1, -0.5, 0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4]


def Max(*options):
    return sympy.Max(*options, evaluate=False)


def Min(*options):
    return sympy.Min(*options, evaluate=False)


def proved(expr, box, sign=1):
    lower, upper = (np.full((1, 2), end, float) for end in box)
    prover = Curvature(Formula(expr, (x, z), {}), lower, upper, np.arange(1))
    return bool(np.all(prover.convex(expr, sign)))


def random_types(rng, count):
    lower, upper = np.sort(rng.choice(ENDS, (2, count, 2)), axis=0)
    side = rng.choice([1, 1, 1, 0, 0, -1], (count, 1))
    lower, upper = np.sort(
        np.where(side, np.copysign([lower, upper], side), [lower, upper]), axis=0
    )
    lower = np.where(lower == upper, np.clip(lower, -3, 3), lower)
    upper = np.where(upper <= lower, lower + 0.5, upper)
    data = {s.name: rng.choice(WEIGHTS if s in (a, b) else POWERS, count) for s in (a, b, p, q, r)}
    return SimpleNamespace(
        lower=lower, upper=upper, positive=(lower >= 0).all(axis=1), low=lower[:, 0],
        high=upper[:, 0], **data,
    )  # fmt: skip


def points(rng, lower, upper):
    """Draw a point of each box: anywhere, or close to an edge or to zero."""
    lower, upper = np.maximum(lower, -6), np.minimum(upper, 6)
    share, near = rng.random(lower.shape), 10 ** rng.uniform(-4, 0, lower.shape)
    width = upper - lower
    kinds = [lower + share * width] * 2 + [lower + near * width, upper - near * width]
    kinds.append(np.where((lower < 0) & (upper > 0), near * (lower + share * width), kinds[0]))
    return np.choose(rng.integers(5, size=lower.shape), kinds)


@np.errstate(all="ignore")
def refuted(rng, formula, types, rows, sign, hessians=True):
    """Return the types, among ``rows``, at which a chord or a Hessian is not that of a convex f."""
    rows = np.repeat(rows, 100)
    batch, lower, upper = formula.at(rows), types.lower[rows], types.upper[rows]
    start, end = points(rng, lower, upper), points(rng, lower, upper)
    share = rng.uniform(0.05, 0.95, len(rows))
    middle = start + share[:, None] * (end - start)
    first, last, between = (sign * batch.value(y) for y in (start, end, middle))
    wrong = between - (first + share * (last - first)) > 1e-8 * (1 + abs(first) + abs(last))
    if hessians and not formula.kinked:
        second = batch.hessian(middle)
        xx, xz, zz = (sign * second.get(at, 0.0) for at in [(0, 0), (0, 1), (1, 1)])
        least = (xx + zz) / 2 - np.hypot((xx - zz) / 2, xz)
        wrong |= least < -1e-5 * (1 + abs(between) + abs(xx) + abs(zz))
    return np.unique(rows[wrong & np.isfinite(between)])


def sound_proofs(rng, expr, types, hessians=True):
    """Return where ``expr`` is proved convex and where concave, after testing both on samples."""
    formula = Formula(expr, (x, z), {s: Column(vars(types)[s.name]) for s in (a, b, p, q, r)})
    prover = Curvature(formula, types.lower, types.upper, np.arange(len(types.a)))
    masks = [prover.convex(expr, sign) & np.ones(len(types.a), bool) for sign in (1, -1)]
    for sign, mask in zip((1, -1), masks, strict=True):
        wrong = refuted(rng, formula, types, np.flatnonzero(mask), sign, hessians)
        assert not len(wrong), (expr, sign, {k: v[wrong[0]] for k, v in vars(types).items()})
    return masks


def weighted(t):
    return t.positive & (t.a > 0) & (t.b > 0)


def rising(t):
    return weighted(t) & (t.p > 0) & (t.q > 0)


def within(t, low, high):
    return (t.low >= low) & (t.high <= high)


# An expression, then conditions under which it must be proved convex, and proved concave.
RULES = {
    "weights": (
        a * exp(x) + b * Max(z, 0) + Min(a, b),
        lambda t: (t.a >= 0) & (t.b >= 0),
        lambda t: (t.a <= 0) & (t.b <= 0),
    ),
    "maximum": (Max(a * x**2, b * exp(z)), lambda t: (t.a >= 0) & (t.b >= 0), None),
    "minimum": (Min(a * x**2, b * exp(z)), None, lambda t: (t.a <= 0) & (t.b <= 0)),
    "power": (
        (x + z) ** p,
        lambda t: (t.positive & (t.p < 0)) | np.isin(t.p, [0, 1, 1.5, 2, 4]),
        lambda t: (t.p >= 0) & (t.p <= 1),
    ),
    "power of a negative": (
        Min(x, -1) ** p,
        lambda t: np.isin(t.p, [0, 2, 4]),
        lambda t: np.isin(t.p, [0, 1, 3]),
    ),
    "power of a curve": (
        (a * x**2 + b) ** p,
        lambda t: ((t.a > 0) & (t.b > 0) & (t.p >= 0.5)) | ((t.a < 0) & (t.p == -0.5)),
        lambda t: (t.a < 0) & (t.p > 0) & (t.p <= 1),
    ),
    "exponential": (exp(a * x**2 + b * Max(z, 0)), lambda t: (t.a >= 0) & (t.b >= 0), None),
    "moving exponent": (a ** (b * x**2 + z), lambda t: (t.a > 1) & (t.b >= 0), None),
    "logarithm": (log(a * x**2 + b * z + 1), None, lambda t: t.a <= 0),
    "monomial": (
        x**p * z**q,
        lambda t: t.positive & (t.q < 0) & ((t.p < 0) | (t.p + t.q >= 1)),
        lambda t: t.positive & (t.p > 0) & (t.q > 0) & (t.p + t.q <= 1),
    ),
    "product of curves": (
        (a * x**2 + 1) ** p * (b * exp(z) + 9) ** q,
        lambda t: (t.a > 0) & (t.b < 0) & (t.q == -0.5) & (t.p >= 1.5),
        None,
    ),
    "three factors": (
        x**p * z**q * (x + z) ** r,
        lambda t: t.positive & (t.q < 0) & (t.r < 0) & ((t.p < 0) | (t.p + t.q + t.r >= 1)),
        lambda t: t.positive & (t.p >= 0) & (t.q >= 0) & (t.r >= 0) & (t.p + t.q + t.r <= 1),
    ),
    "norm": (
        (a * x**p + b * z**q) ** r,
        lambda t: weighted(t) & (np.minimum(t.p, t.q) >= np.maximum(1, 1 / t.r)) & (t.r > 0),
        lambda t: rising(t) & (np.maximum(t.p, t.q) <= np.minimum(1, 1 / t.r)),
    ),
    "complements": (
        (a * x**p + b * z**p + 1) ** r,
        lambda t: weighted(t) & (t.p < 0) & (t.r > 0),
        lambda t: weighted(t) & (t.p < 0) & (t.r < 0) & (t.p * t.r <= 1),
    ),
    "norm of negatives": (
        (a * x**2 + b * z**4) ** 3,
        lambda t: (t.a >= 0) & (t.b >= 0),
        lambda t: (t.a <= 0) & (t.b <= 0),
    ),
    "norm of curves": (
        sqrt(a * x**8 + (exp(z) - b) ** 2),
        lambda t: (t.a >= 0) & t.positive & (t.b <= 1),
        None,
    ),
    "absent part": (
        sqrt(x**2 + a * sin(z) ** 2 + b * z**p),
        lambda t: (t.a == 0) & ((t.b == 0) | ((t.b > 0) & (t.p == 2))),
        None,
    ),
    "log-sum-exp": (
        log(a * exp(x**2) + b * z**p + exp(x - z)),
        lambda t: weighted(t) & (t.p <= 0),
        None,
    ),
    "cosh": (
        cosh(a * x**2 + b),
        lambda t: t.a * t.b >= 0,
        None,
    ),
    "sinh": (sinh(a * Max(x, 0)), lambda t: t.a >= 0, lambda t: t.a <= 0),
    "atan": (atan(Min(x, z)), None, lambda t: t.positive),
    "sin": (sin(x + b), lambda t: within(t, -3 - t.b, -t.b), lambda t: within(t, -t.b, 3 - t.b)),
    "tan": (tan(x) ** 2 + a * x**2, lambda t: within(t, -1, 1) & (t.a >= -0.5), None),
    "second derivative": (
        a * x**2 + b * sin(x),
        lambda t: 2 * t.a >= abs(t.b),
        lambda t: 2 * t.a <= -abs(t.b),
    ),
    "poles": (
        x**p + a * x**2,
        lambda t: (t.a >= -0.5) & (((t.p == -2) & within(t, -1, 0)) | ((t.p == 2) & (t.a >= 0))),
        lambda t: (t.p == -1) & ((t.a <= 0) | ((t.a <= 0.5) & (t.low >= -1))) & (t.high <= 0),
    ),
    "cusps": (a * (x**2 + x**4) ** p + b * x**2, None, None),
    "gaps": (a * log(x**2 + b) - x**2, None, None),
    "quadratic": (
        a * x**2 + p * x * z + b * z**2,
        lambda t: (t.a >= 0) & (t.b >= 0) & (t.p**2 <= 4 * t.a * t.b),
        lambda t: (t.a <= 0) & (t.b <= 0) & (t.p**2 <= 4 * t.a * t.b),
    ),
    "hessian": (
        a * x**2 + b * z**2 + p * sin(x) * z,
        lambda t: (t.a == 3) & (t.b >= 1) & (abs(t.p) <= 1) & (abs(t.lower + t.upper)[:, 1] < 2)
        & (abs(t.lower[:, 1]) <= 1),
        None,
    ),
    "substitution": (
        a * (x**4 + exp(2 * z)) + b * x**2 * exp(z),
        lambda t: (t.b >= 0) & (t.b <= 2 * t.a),
        lambda t: (t.b <= 0) & (t.b >= 2 * t.a),
    ),
    "partial substitution": (
        3 * x**4 + x**2 * z**2 + 3 * z**4 + x**p,
        lambda t: t.positive & (t.p >= 1),
        None,
    ),
    "falling substitution": (
        (log(x) + p) ** 2 + b * (log(x) + p) * z + z**2,
        lambda t: t.positive & (t.high <= 1) & (t.p <= 0) & (t.b <= 0),
        None,
    ),
}  # fmt: skip


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_proves_what_it_should_and_nothing_false(rule):
    expr, *conditions = RULES[rule]
    rng = np.random.default_rng(list(rule.encode()))
    types = random_types(rng, 1200)
    for mask, condition in zip(sound_proofs(rng, expr, types), conditions, strict=True):
        if condition:
            with np.errstate(all="ignore"):
                promised = condition(types)
            missed = np.flatnonzero(promised & ~mask)
            assert promised.any()
            assert not len(missed), {k: v[missed[0]] for k, v in vars(types).items()}


def test_the_samples_refute_a_function_that_is_convex_on_each_side_of_a_pole():
    rng = np.random.default_rng(0)
    types = random_types(rng, 200)
    wrong = refuted(rng, Formula(x**-2, (x, z), {}), types, np.arange(200), 1)
    assert list(wrong) == list(np.flatnonzero((types.low < 0) & (types.high > 0)))


@pytest.mark.parametrize(
    ("owner", "rule", "nothing", "expr", "box"),
    [
        (orders.Orders, "_sum", np.inf, sqrt(x**8 + (exp(z) - 1) ** 2), POSITIVE),
        (orders.Orders, "_product", np.inf, x**2 / z, POSITIVE),
        (orders.Orders, "_power", np.inf, Max(x, z) ** 2, POSITIVE),
        (curvature._Prover, "_composition", np.False_, cosh(Max(x, z)), POSITIVE),
        (curvature._Prover, "_by_substitution", np.False_, x**4 + x**2 * z**2 + z**4, ALL),
        (hessians, "_semidefinite", np.False_, x**2 + x * z + z**2, ALL),
        (hessians, "_never_negative", np.False_, x**2 + sin(x), ALL),
        (hessians, "_monotone", np.False_, x**-2 - x**2, (-1, 0)),
        (hessians, "factored", -x, -x / (1 + x), POSITIVE),
        (hessians, "_PIECES", 1, x**4 - exp(x), (1, 5)),
    ],
)
def test_each_rule_proves_something_that_no_other_does(
    monkeypatch, owner, rule, nothing, expr, box
):
    assert proved(expr, box)
    monkeypatch.setattr(owner, rule, nothing if rule == "_PIECES" else lambda *_: nothing)
    assert not proved(expr, box)


@pytest.mark.parametrize(
    ("expr", "box"),
    [
        (x**2 + x * z + z**2 + exp(x), ALL),
        (x**3, POSITIVE),
        (1 / x, POSITIVE),
        (x * log(x), POSITIVE),
        (-x / (1 + x), POSITIVE),
        (sqrt(1 + x**2 + 2 * z**2), ALL),
        (log(exp(x) + exp(z) + 1), ALL),
        (-sqrt(x) * z ** Rational(1, 3), POSITIVE),
        (x**2 / z, POSITIVE),
        (-((sqrt(x) + sqrt(z)) ** 2), POSITIVE),
        (Max(x - 1, 0) ** 2 - Min(x, z), ALL),
        (-log(1 - x**2), ALL),
        (-sin(x), (0, 3)),
        (x**2 + sin(x), ALL),
        (sqrt(1 + (exp(x) - 5) ** 2), (np.nextafter(np.log(5), 0), 3)),
        (-(x**0.5) * z ** (0.5 + 1e-15), POSITIVE),
        (1 / (-1 / x - 1 / z), POSITIVE),
        (x**2 + sin(x) + Max(x, 0), ALL),
        (x**4 - exp(x) + z**4 - exp(z), (1, 5)),
        (x**2 + x * z / 2 + cosh(z), ALL),
        (x * z / 2 + cosh(x) + cosh(z), ALL),
        ((x + x**2) ** 2 + (x + x**2) * z + z**2, POSITIVE),
        (x**4 + x**2 * (3 * exp(z) - 3) / 2 + (exp(z) - 1) ** 2, POSITIVE),
        ((x - 3 * z) ** 2 / 7 + x * z - x**2 / 14 - 9 * z**2 / 14 - 4 * x * z / 7, ALL),
    ],
)
def test_convex_functions_are_recognised(expr, box):
    assert proved(expr, box)


@pytest.mark.parametrize(
    ("expr", "box"),
    [
        (x**3, ALL),
        (x**-2, ALL),
        (x * z, POSITIVE),
        (x**2 + z**2 + 2.0001 * x * z, ALL),
        (1e-8 * x**2 + 1e8 * z**2 + 2.0001 * x * z, ALL),
        (-sqrt(x**2 - 1), ALL),
        (-log(x**2), ALL),
        (-sqrt(x) * z ** Rational(2, 3), POSITIVE),
        (Min(x, z), ALL),
        ((x**2 - 1) ** 2, ALL),
        (-sin(x), (0, 3.2)),
        (sympy.tan(x), (0, 4)),
        (sympy.tan(x) ** 2, (0, 4)),
        (x**2 - 50 * exp(-50 * (x - 7) ** 2), POSITIVE),
        (x**2 - exp(x - 800), POSITIVE),
        (x**2 - sympy.Float(1e-200) * (sympy.Float(1e-200) * x + 1) ** 3 * exp(x), POSITIVE),
        (x**2 + z**2 + (2 + 1e-12) * x * z, ALL),
        (x ** (1 - 1e-12), POSITIVE),
        (x ** Rational(3, 2) / z, POSITIVE),
        (sqrt(x**2 + z), POSITIVE),
        (x**2 + 3 * sin(x), NEGATIVE),
        (x**2 + 1e-200 * x * z - 1e-190 * z**2, ALL),
        (sqrt(x**2 + exp(-800) * z), POSITIVE),
        ((-(x**2) - exp(-800) * sqrt(z)) ** 2, POSITIVE),
        (x**4 + x**2 * z**2 + z**4 + x**3, ALL),
        (x**-2 + x**2, ALL),
        (-((x**2 + x**4) ** QUARTER), (-0.1, 0.1)),
    ],
)
def test_what_is_not_convex_is_not_proved_so(expr, box):
    assert not proved(expr, box)


BUMP = x**2 + x**4  # It touches zero from above at x = 0.


@pytest.mark.parametrize(
    ("expr", "box", "expected"),
    [
        (1 / (BUMP + 1), ALL, True),
        (1 / (-BUMP - 1), ALL, True),
        (1 / x, POSITIVE, True),
        (1 / x, NEGATIVE, True),
        (1 / sinh(x), POSITIVE, True),
        (1 / -(x + x**3), NEGATIVE, True),
        (1 / (1 - x**2), (-1, 1), True),
        (log(1 - x**2), ALL, True),
        (sqrt(1 - x**2), ALL, True),
        ((x + x**3) ** 3, ALL, True),
        (BUMP**1.5, ALL, True),
        (tan(x), (-1, 1), True),
        (1 / x, ALL, False),
        (1 / BUMP, ALL, False),
        (1 / -BUMP, ALL, False),
        (1 / (1 - x**2), ALL, False),
        (1 / (x**2 * z + x**4), (-1, 1), False),
        (1 / (x**2 + exp(z) * x**4), ALL, False),
        (sqrt(BUMP), ALL, False),
        (log(BUMP), ALL, False),
        ((x**2 - 1) ** 1.5, ALL, False),
        (sqrt(x**3 + z**3), ALL, False),
        (sqrt(-(sin(x) ** 2) - 1), ALL, False),
        (sqrt(x**3 - 1), (-1, 1), False),
        ((x**2 - 4) ** z, (1, 3), False),
        (tan(x), (1, 2), False),
    ],
)
def test_a_hessian_is_believed_only_without_poles_cusps_and_gaps(expr, box, expected):
    sides = Box(dict.fromkeys((x, z), Interval(*np.array(box, float))), {})
    unbroken = hessians.unbroken(expr, sides, lambda inner, sign: proved(inner, box, sign))
    assert unbroken == expected


def random_expression(rng, depth):
    if depth == 0:
        return [x, z, x + 1, 2 - z, x - z, x + z][rng.integers(6)]
    a = random_expression(rng, depth - 1)
    b = random_expression(rng, rng.integers(depth))
    power = [2, 3, -1, -2, Rational(1, 2), Rational(3, 2), Rational(-1, 2)][rng.integers(7)]
    makers = [
        lambda: a + b, lambda: a - b, lambda: a * b, lambda: a**power, lambda: (a * b) ** power,
        lambda: exp(a), lambda: log(a), lambda: -a, lambda: cos(a), lambda: tanh(a),
        lambda: Max(a, b), lambda: Min(a, b),
    ]  # fmt: skip
    return makers[rng.integers(len(makers))]()


@pytest.mark.parametrize("seed", range(4))
def test_random_proofs_survive_sampling(seed):
    rng = np.random.default_rng(seed)
    proofs = 0
    for _ in range(12):
        expr = random_expression(rng, rng.integers(1, 4))
        if expr.free_symbols and not expr.has(sympy.zoo, sympy.nan, sympy.I, sympy.re):
            proofs += np.sum(sound_proofs(rng, expr, random_types(rng, 30), hessians=False))
    assert proofs > 30


def test_a_hessian_that_overflows_proves_nothing():
    variables = (x, z, a)
    expr = 1e200 * (x * z + z * a + a * x)
    ends = np.ones((1, 3))
    assert not Curvature(Formula(expr, variables, {}), -ends, ends, np.arange(1)).convex(expr)
