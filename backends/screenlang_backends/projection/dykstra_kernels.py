"""Dykstra's sweeps, compiled. Any g is run as a list of instructions, so one kernel serves all."""

from __future__ import annotations

import math

import numpy as np

from ..jit import kernel
from ..records import Array, Index


@kernel
def _operate(operation: int, a: float, b: float) -> float:
    """The order is that of ``dykstra._OPERATIONS``."""
    if operation < 3:
        return a + b if operation == 0 else a * b if operation == 1 else a**b
    if operation < 5:
        return math.exp(a) if operation == 3 else math.log(a)
    if operation < 8:
        return math.sin(a) if operation == 5 else math.cos(a) if operation == 6 else math.tan(a)
    if operation < 10:
        return math.atan(a) if operation == 8 else math.sinh(a)
    return math.cosh(a) if operation == 10 else math.tanh(a)


@kernel
def _solved_level(
    q: Array, tilt: Array, level: float, out: Array, code: Index, registers: Array, results: Index
) -> float:
    """Solve (4.3) by Newton's method, which converges from anywhere. Put ∇g_b in ``out``."""
    slope = 1.0
    for _ in range(100):
        for k in range(len(q)):
            registers[k] = q[k] - level * tilt[k]
        for n in range(len(code)):
            registers[code[n, 1]] = _operate(
                code[n, 0], registers[code[n, 2]], registers[code[n, 3]]
            )
        slope = 1.0
        for k in range(len(q)):
            slope += tilt[k] * registers[results[k + 1]]
        step = (registers[results[0]] - level) / slope
        level += step
        if not abs(step) > 1e-9 * abs(level):
            break
    for k in range(len(q)):
        out[k] = registers[results[k + 1]] / slope
    return level


@kernel
def _closed_level(q: Array, tilt: Array, out: Array) -> float:
    """Do the same for g(y) = √(1 + ‖y‖²), by §4.2."""
    along, flat, square = 0.0, 1.0, 1.0
    for k in range(len(q)):
        along, flat, square = along + q[k] * tilt[k], flat - tilt[k] ** 2, square + q[k] ** 2
    root = math.sqrt(along**2 + flat * square)
    level = square / (root + along)
    for k in range(len(q)):
        out[k] = (q[k] - level * tilt[k]) / root
    return level


@kernel
def _convex_pass(
    way: int,
    start: Index,
    mimicker: Index,
    z: Array,
    flows: Array,
    x: Array,
    give: Array,
    soft: Array,
) -> None:
    """Project on each pair's half-space in turn. A correction is a single multiplier."""
    size, width = x.shape
    for j in range(size) if way > 0 else range(size - 1, -1, -1):
        for e in (
            range(start[j], start[j + 1]) if way > 0 else range(start[j + 1] - 1, start[j] - 1, -1)
        ):
            i = mimicker[e]
            gain, square = z[j, 0] - z[i, 0], 0.0
            for k in range(width):
                gain += (x[i, k] - x[j, k]) * z[j, k + 1]
                square += (x[i, k] - x[j, k]) ** 2
            if gain > 0 or flows[e, 0] != 0:
                change = max(gain / (soft[i] + soft[j] + square * give[j]), -flows[e, 0])
                flows[e, 0] += change
                z[i, 0] += change * soft[i]
                z[j, 0] -= change * soft[j]
                for k in range(width):
                    z[j, k + 1] -= change * give[j] * (x[i, k] - x[j, k])


@kernel
def _curved_pass(
    way: int,
    start: Index,
    mimicker: Index,
    z: Array,
    corrections: Array,
    levels: Array,
    pulls: Array,
    x: Array,
    f: Array,
    tilts: Array,
    give: Array,
    soft: Array,
    code: Index,
    registers: Array,
    results: Index,
) -> None:
    """Project on each pair's curved set, by Gauss-Newton steps that are halved until they help.

    With the two values eliminated, the slope q minimises ‖q − free‖² / give + gain(q)₊² / both.
    """
    size, width = x.shape
    q, tilt, pull, free, move, d = (
        np.empty(width),
        np.empty(width),
        np.empty(width),
        np.empty(width),
        np.empty(width),
        np.empty(width),
    )

    def level_at(near: float) -> float:
        if len(results):
            return _solved_level(q, tilt, near, pull, code, registers, results)
        return _closed_level(q, tilt, pull)

    for j in range(size) if way > 0 else range(size - 1, -1, -1):
        for k in range(width):
            q[k], tilt[k] = z[j, k + 1], tilts[j, k]
        level = level_at(levels[j])
        for e in (
            range(start[j], start[j + 1]) if way > 0 else range(start[j + 1] - 1, start[j] - 1, -1)
        ):
            i, flow, away = mimicker[e], corrections[e, 0], 0.0
            divergence, gain, both = f[i] - f[j], z[j, 0] - z[i, 0], soft[i] + soft[j]
            for k in range(width):
                d[k], free[k] = x[i, k] - x[j, k], q[k] + corrections[e, k + 1]
                divergence, gain, away = (
                    divergence - tilt[k] * d[k],
                    gain + d[k] * q[k],
                    away + corrections[e, k + 1] ** 2,
                )
            gain += divergence * level + flow * both
            if gain <= 0 and flow == 0 and away == 0:
                continue
            merit, first = away / give[j] + max(gain, 0.0) ** 2 / both, 0.0
            for turn in range(20):
                reach, square, length = gain, 0.0, 0.0
                for k in range(width):
                    move[k] = d[k] + divergence * pull[k]
                    reach, square = reach + move[k] * (free[k] - q[k]), square + move[k] ** 2
                flow = max(reach / (both + square * give[j]), 0.0)
                for k in range(width):
                    move[k] = free[k] - flow * give[j] * move[k] - q[k]
                    length += move[k] ** 2
                first = first if turn else length
                if (length <= 1e-4 * first and flow > 0) or length == 0:
                    break
                for halving in range(12):
                    share, away, before = -(0.5**halving) if halving else 1.0, 0.0, level
                    for k in range(width):
                        q[k] += share * move[k]
                        gain, away = gain + d[k] * share * move[k], away + (q[k] - free[k]) ** 2
                    level = level_at(level)
                    gain += divergence * (level - before)
                    if away / give[j] + max(gain, 0.0) ** 2 / both <= merit * (1 + 1e-14):
                        break
                merit = away / give[j] + max(gain, 0.0) ** 2 / both
            z[i, 0] += (flow - corrections[e, 0]) * soft[i]
            z[j, 0] -= (flow - corrections[e, 0]) * soft[j]
            corrections[e, 0] = flow
            for k in range(width):
                corrections[e, k + 1] = free[k] - q[k]
        levels[j] = level
        for k in range(width):
            z[j, k + 1], pulls[j, k] = q[k], pull[k]


@kernel
def _mutual_pass(
    way: int,
    twins: Index,
    z: Array,
    corrections: Array,
    levels: Array,
    pulls: Array,
    x: Array,
    f: Array,
    tilts: Array,
    give: Array,
) -> None:
    """Project on the sum of a pair's two constraints, in which the values cancel.

    For close points those two are almost opposite, and projecting on each in turn barely moves.
    A row of ``twins`` is (j, i, the pair's position, its mirror's).
    """
    width, curved = x.shape[1], corrections.shape[1] > 1
    for n in range(len(twins)) if way > 0 else range(len(twins) - 1, -1, -1):
        j, i, e, mirror = twins[n, 0], twins[n, 1], twins[n, 2], twins[n, 3]
        there, back, gain, stiffness = f[i] - f[j], f[j] - f[i], 0.0, 0.0
        for k in range(width):
            d = x[i, k] - x[j, k]
            there, back, gain = (
                there - tilts[j, k] * d,
                back + tilts[i, k] * d,
                gain + d * (z[j, k + 1] - z[i, k + 1]),
            )
        gain += there * levels[j] + back * levels[i]
        held = max(min(corrections[e, 0], corrections[mirror, 0]), 0.0)
        if gain <= 0 and held == 0:
            continue
        for k in range(width):
            d = x[i, k] - x[j, k]
            stiffness += (
                give[j] * (d + there * pulls[j, k]) ** 2 + give[i] * (back * pulls[i, k] - d) ** 2
            )
        change = max(gain / stiffness, -held) if stiffness > 0 else 0.0
        for own, other, row, divergence in ((j, i, e, there), (i, j, mirror, back)):
            corrections[row, 0] += change
            for k in range(width):
                move = change * give[own] * (x[other, k] - x[own, k] + divergence * pulls[own, k])
                z[own, k + 1] -= move
                if curved:
                    corrections[row, k + 1] += move
                    levels[own] -= move * pulls[own, k]


@kernel
def _bounds_pass(z: Array, box: Array) -> None:
    size, width = box.shape[1:]
    for j in range(size):
        for k in range(width):
            free = z[j, k] + z[j, k + width]
            z[j, k] = min(max(free, box[0, j, k]), box[1, j, k])
            z[j, k + width] = free - z[j, k]


@kernel
def _push(table: Array, momentum: float) -> None:
    now, before = table[0].ravel(), table[1].ravel()
    for n in range(len(now)):
        now[n], before[n] = now[n] + momentum * (now[n] - before[n]), now[n]


@kernel
def sweeps(
    count: int,
    age: int,
    start: Index,
    mimicker: Index,
    twins: Index,
    points: Array,
    corrections: Array,
    levels: Array,
    x: Array,
    f: Array,
    tilts: Array,
    give: Array,
    soft: Array,
    box: Array,
    code: Index,
    registers: Array,
    results: Index,
) -> int:
    """Pass over the bounds and the pairs, forth and back. Return the momentum's new ``age``.

    ``give`` and ``soft`` are the reciprocals of the weights on slopes and on values.
    """
    z, own, pulls = points[0], corrections[0], np.zeros(x.shape)
    for _ in range(count):
        _push(points, age / (age + 3))
        _push(corrections, age / (age + 3))
        pushed = own[:, 0].copy()
        _bounds_pass(z, box)
        for way in (1, -1):
            if own.shape[1] == 1:
                _convex_pass(way, start, mimicker, z, own, x, give, soft)
            else:
                _curved_pass(
                    way,
                    start,
                    mimicker,
                    z,
                    own,
                    levels,
                    pulls,
                    x,
                    f,
                    tilts,
                    give,
                    soft,
                    code,
                    registers,
                    results,
                )
            for turn in range(1 + way):
                _mutual_pass(1 - 2 * turn, twins, z, own, levels, pulls, x, f, tilts, give)
        _bounds_pass(z, box)
        agreement = 0.0
        for e in range(len(pushed)):
            agreement += (own[e, 0] - pushed[e]) * (own[e, 0] - corrections[1, e, 0])
        age = age + 1 if agreement >= 0 else 0
    return age
