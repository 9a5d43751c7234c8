"""screenlang: state an incentive problem in Python, and get an answer that has been checked."""

from ._bargaining.model import Bargaining
from ._constraints import IC, IR, Average, Each
from ._errors import (
    BackendError,
    InfeasibleError,
    ModelError,
    NotConverged,
    ScreenlangError,
    UnboundedError,
)
from ._markets.model import Market
from ._markets.utilities import Leontief, MinOf, Piecewise
from ._moral_hazard.model import MoralHazard
from ._own_backends import register_backend
from ._projection.coupling import Perturbed
from ._projection.model import Projection, envelope
from ._screening.model import Screening
from ._tables import grid
from ._variables import Real
from ._wages.model import WageContract
from ._wages.shapes import FreeForm, Spline
from ._workbench.compare import compare
from ._workbench.read import read_table
from ._workbench.sweep import sweep

__version__ = "0.1.0"

__all__ = [
    "IC",
    "IR",
    "Average",
    "BackendError",
    "Bargaining",
    "Each",
    "FreeForm",
    "InfeasibleError",
    "Leontief",
    "Market",
    "MinOf",
    "ModelError",
    "MoralHazard",
    "NotConverged",
    "Perturbed",
    "Piecewise",
    "Projection",
    "Real",
    "Screening",
    "ScreenlangError",
    "Spline",
    "UnboundedError",
    "WageContract",
    "compare",
    "envelope",
    "grid",
    "read_table",
    "register_backend",
    "sweep",
]

for _name in __all__:
    globals()[_name].__module__ = __name__  # Tracebacks and pickles then use the public name.
