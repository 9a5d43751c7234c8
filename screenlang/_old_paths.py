"""Where the classes in a released version's pickles have gone since."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An old module or package, and its new name. The longest match counts.
_MOVED = {
    "screenlang._constraints": "screenlang._core.constraints",
    "screenlang._model": "screenlang._core.model",
    "screenlang._solution": "screenlang._core.solution",
    "screenlang._bargaining": "screenlang._families.bargaining",
    "screenlang._markets": "screenlang._families.markets",
    "screenlang._moral_hazard": "screenlang._families.moral_hazard",
    "screenlang._moral_hazard.grids": "screenlang._shared.lotteries.grids",
    "screenlang._moral_hazard.statement": "screenlang._shared.lotteries.statement",
    "screenlang._projection": "screenlang._families.projection",
    "screenlang._screening": "screenlang._families.screening",
    "screenlang._screening.check": "screenlang._shared.pairwise.check",
    "screenlang._wages": "screenlang._families.wages",
    "screenlang_backends.formula": "screenlang_backends.formulas.formula",
    "screenlang_backends.markets": "screenlang_backends.families.markets",
    "screenlang_backends.moral_hazard": "screenlang_backends.engines.lotteries",
    "screenlang_backends.projection": "screenlang_backends.families.projection",
    "screenlang_backends.screening": "screenlang_backends.engines.pairwise",
    "screenlang_backends.wages": "screenlang_backends.families.wages",
}
_RENAMED = {"ScreeningAnswer": "PairwiseAnswer"}


class _Forwarder:
    """Answers an import of an old module, after every real finder has failed."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        known = [old for old in _MOVED if name == old or name.startswith(old + ".")]
        if not known:
            return None
        old = max(known, key=len)
        loader: Any = self
        new = _MOVED[old] + name[len(old) :]
        return ModuleSpec(name, loader, loader_state=new, is_package=True)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        new = importlib.import_module(module.__spec__.loader_state)

        def look_up(name: str) -> Any:
            return getattr(new, _RENAMED.get(name, name))

        vars(module)["__getattr__"] = look_up


def install() -> None:
    sys.meta_path.append(_Forwarder())
