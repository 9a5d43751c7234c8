"""The memory limit that Linux puts on this process, as in a container or a cluster's job."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import re
from pathlib import Path, PurePosixPath

# By the type of file system, which is the version of control groups.
_LIMIT_FILE = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def group_limit(root: Path = Path("/")) -> float:
    """Return the lowest limit in bytes on this process's control group and those that hold it."""
    limit = math.inf
    for path in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # No limit is written as "max".
            limit = min(limit, int(path.read_bytes()))
    return limit


@functools.cache
def _limit_files(root: Path) -> list[Path]:
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        if found := re.fullmatch(r"\d+:([^:]*):(.*)", line):
            if not found[1]:
                groups["cgroup2"] = PurePosixPath(found[2])
            elif "memory" in found[1].split(","):
                groups["cgroup"] = PurePosixPath(found[2])
    files = []
    for kind, top, point in _mounts(root):
        # A container may see only part of the tree, from its own group down.
        group = groups.get(kind, top)
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        files += [point / folder / _LIMIT_FILE[kind] for folder in (below, *below.parents)]
    return [file for file in files if os.path.exists(file)]


def _mounts(root: Path) -> list[tuple[str, PurePosixPath, Path]]:
    """Return each tree's kind, the group at its top, and where it is mounted."""
    mounts = []
    for line in _lines(root / "proc/self/mountinfo"):
        if found := re.match(r"(?:\S+ ){3}(\S+) /(\S*) .* - (cgroup2?) ", line):
            top, point = _unescaped(found[1]), _unescaped(found[2])
            mounts.append((found[3], PurePosixPath(top), root / point))
    usual, whole = root / "sys/fs/cgroup", PurePosixPath("/")
    return mounts or [("cgroup2", whole, usual), ("cgroup", whole, usual / "memory")]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []
