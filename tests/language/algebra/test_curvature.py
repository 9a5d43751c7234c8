"""A false proof of convexity would let a local optimum be called optimal."""

import numpy as np
import pytest
import sympy
from sympy import Max, Min, Rational, cos, exp, log, sin, sqrt, tanh

from screenlang._algebra.curvature import Curvature
from screenlang._algebra.intervals import Interval, enclose
from screenlang_backends.formulas.formula import Formula

x, z = sympy.symbols("x z", real=True)
ALL, POSITIVE = (-np.inf, np.inf), (0.0, np.inf)


def proved(expr, box, sign=1):
    lower, upper = (np.full((1, 2), end, float) for end in box)
    with np.errstate(all="ignore"):
        return bool(
            np.all(
                Curvature(Formula(expr, (x, z), {}), lower, upper, np.arange(1)).convex(expr, sign)
            )
        )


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
    ],
)
def test_what_is_not_convex_is_not_proved_so(expr, box):
    assert not proved(expr, box)


def random_expression(rng, depth):
    if depth == 0:
        return [x, z, x + 1, 2 - z, x - z, x + z][rng.integers(6)]
    a = random_expression(rng, depth - 1)
    b = random_expression(rng, rng.integers(depth))
    power = [2, 3, -1, -2, Rational(1, 2), Rational(3, 2), Rational(-1, 2)][rng.integers(7)]
    makers = [
        lambda: a + b, lambda: a - b, lambda: a * b, lambda: a**power, lambda: (a * b) ** power,
        lambda: exp(a), lambda: log(a), lambda: -a, lambda: cos(a), lambda: tanh(a),
        lambda: Max(a, b, evaluate=False), lambda: Min(a, b, evaluate=False),
    ]  # fmt: skip
    return makers[rng.integers(len(makers))]()


@pytest.mark.parametrize("seed", range(4))
def test_random_proofs_survive_sampling(seed):
    rng = np.random.default_rng(seed)
    proofs = 0
    for _ in range(60):
        expr = random_expression(rng, rng.integers(1, 4))
        box = np.add(np.sort(rng.integers(-2, 4, 2)), [0, 0.5])
        if expr.has(sympy.zoo, sympy.nan, sympy.I, sympy.re) or not expr.free_symbols:
            continue
        a, b = rng.uniform(*box, (2, 2, 400))
        with np.errstate(all="ignore"):
            fa, fb, middle = (
                sympy.lambdify((x, z), expr)(*p) + 0 * a[0] for p in (a, b, (a + b) / 2)
            )
            defined = np.isfinite(fa + fb + middle)
        low, high = enclose(expr, dict.fromkeys((x, z), Interval(*box)))
        fa, fb, middle = fa[defined], fb[defined], middle[defined]
        slack = 1e-9 * (1 + abs(fa) + abs(fb))
        assert not (fa < low - slack).any() and not (fa > high + slack).any(), expr
        for sign in (s for s in (1, -1) if proved(expr, box, s)):
            proofs += 1
            assert (sign * (middle - (fa + fb) / 2) <= slack).all(), (expr, box, sign)
    assert proofs > 10
