"""SciPy's special functions, which a density may use. Each is written once for each evaluator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from scipy import special

AS_SYMPY: dict[Any, Callable[..., Any]] = {
    special.erf: sympy.erf,
    special.erfc: sympy.erfc,
    special.ndtr: lambda x: sympy.erfc(-x / sympy.sqrt(2)) / 2,
    special.expit: lambda x: 1 / (1 + sympy.exp(-x)),
    special.gamma: sympy.gamma,
    special.gammaln: sympy.loggamma,
}


def _bell(x: Any, height: float, rate: float) -> tuple[Any, Any]:
    slope = height * np.exp(-rate * x**2)
    return slope, -2 * rate * x * slope


# The first and second derivatives, from the argument x and the value f.
DERIVATIVES: dict[Any, Callable[[Any, Any], tuple[Any, Any]]] = {
    special.erf: lambda x, f: _bell(x, 2 / np.sqrt(np.pi), 1.0),
    special.erfc: lambda x, f: _bell(x, -2 / np.sqrt(np.pi), 1.0),
    special.ndtr: lambda x, f: _bell(x, 1 / np.sqrt(2 * np.pi), 0.5),
    special.expit: lambda x, f: (f * (1 - f), f * (1 - f) * (1 - 2 * f)),
    special.gamma: lambda x, f: (
        f * special.digamma(x),
        f * (special.digamma(x) ** 2 + special.polygamma(1, x)),
    ),
    special.gammaln: lambda x, f: (special.digamma(x), special.polygamma(1, x)),
}
