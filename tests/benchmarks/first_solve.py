"""The command line's first run and its second. Run: python tests/benchmarks/first_solve.py

The first run has no compiled kernels. Both include starting Python and importing.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

from harness import main, report, timed

EXAMPLES = [
    "monopolist",
    "rooms",
    "union_and_firm",
    "action_lottery",
    "holmstrom",
    "projection_of_wells",
]
LARGE_MARKET = """
import numpy as np, screenlang as sl
rng = np.random.default_rng(0)
sl.Market(rng.random(1000) + rng.random((1000, 1000))).solve()
"""


def cold_and_warm():
    commands = {name: ["-m", "screenlang", "solve", name] for name in EXAMPLES}
    for name, command in (commands | {"a market of 1,000": ["-c", LARGE_MARKET]}).items():
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"NUMBA_CACHE_DIR": cache}
            run = partial(
                subprocess.run, [sys.executable, *command], env=env, check=True, capture_output=True
            )
            report(name, timed(run)[0], note=f"then {timed(run)[0]:.1f} s")


if __name__ == "__main__":
    main({"first": cold_and_warm})
