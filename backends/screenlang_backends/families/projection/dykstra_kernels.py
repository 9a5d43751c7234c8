"""Dykstra's sweeps, compiled. Any g is run as a list of instructions, so one kernel serves all.

A row of ``z`` is a point's value, then its slopes, then the corrections from their bounds. A pass
runs forwards if ``way`` is 1, and backwards if it is −1.
"""

from __future__ import annotations

import math

import numpy as np

from screenlang_backends.runtime.jit import kernel
from screenlang_backends.runtime.records import Array, Index

# The points, f, ∇f, and the reciprocals of the weights on slopes (give) and on values (soft).
Data = tuple[Array, Array, Array, Array, Array]
# The code for g, its registers, and where its results are. All are empty for √(1 + ‖y‖²).
Instructions = tuple[Index, Array, Index]


@kernel
def _operate(operation: int, a: float, b: float) -> float:
    """The order is that of ``dykstra._OPERATIONS``."""
    if operation == 0:
        return a + b
    if operation == 1:
        return a * b
    if operation == 2:
        return a**b
    if operation == 3:
        return math.exp(a)
    if operation == 4:
        return math.log(a)
    if operation == 5:
        return math.sin(a)
    if operation == 6:
        return math.cos(a)
    if operation == 7:
        return math.tan(a)
    if operation == 8:
        return math.atan(a)
    if operation == 9:
        return math.sinh(a)
    return math.cosh(a) if operation == 10 else math.tanh(a)


@kernel
def _walk(begin: int, end: int, way: int) -> range:
    return range(begin, end) if way > 0 else range(end - 1, begin - 1, -1)


@kernel
def _solved_level(q: Array, tilt: Array, level: float, out: Array, g: Instructions) -> float:
    """Solve (4.3) by Newton's method, which converges from anywhere. Put ∇g_b in ``out``."""
    code, registers, results = g
    slope = 1.0
    for _ in range(100):
        for k in range(len(q)):
            registers[k] = q[k] - level * tilt[k]
        for n in range(len(code)):
            a, b = registers[code[n, 2]], registers[code[n, 3]]
            registers[code[n, 1]] = _operate(code[n, 0], a, b)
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
        along += q[k] * tilt[k]
        flat -= tilt[k] ** 2
        square += q[k] ** 2
    root = math.sqrt(along**2 + flat * square)
    level = square / (root + along)
    for k in range(len(q)):
        out[k] = (q[k] - level * tilt[k]) / root
    return level


@kernel
def _convex_pass(
    way: int, start: Index, mimicker: Index, z: Array, flows: Array, data: Data
) -> None:
    """Project on each pair's half-space in turn. A correction is a single multiplier."""
    x, _, _, give, soft = data
    size, width = x.shape
    for j in _walk(0, size, way):
        for e in _walk(start[j], start[j + 1], way):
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
    data: Data,
    g: Instructions,
) -> None:
    """Project on each pair's curved set, by Gauss-Newton steps that are halved until they help.

    With the two values eliminated, the slope q minimises ‖q − free‖² / give + gain(q)₊² / both.
    """
    x, f, tilts, give, soft = data
    size, width = x.shape
    q, tilt, pull = np.empty(width), np.empty(width), np.empty(width)
    free, move, d = np.empty(width), np.empty(width), np.empty(width)

    def level_at(near: float) -> float:
        if len(g[2]):
            return _solved_level(q, tilt, near, pull, g)
        return _closed_level(q, tilt, pull)

    for j in _walk(0, size, way):
        for k in range(width):
            q[k], tilt[k] = z[j, k + 1], tilts[j, k]
        level = level_at(levels[j])
        for e in _walk(start[j], start[j + 1], way):
            i, flow, away = mimicker[e], corrections[e, 0], 0.0
            divergence = f[i] - f[j]
            gain = z[j, 0] - z[i, 0]
            both = soft[i] + soft[j]
            for k in range(width):
                d[k] = x[i, k] - x[j, k]
                free[k] = q[k] + corrections[e, k + 1]
                divergence -= tilt[k] * d[k]
                gain += d[k] * q[k]
                away += corrections[e, k + 1] ** 2
            gain += divergence * level + flow * both
            if gain <= 0 and flow == 0 and away == 0:
                continue
            merit = away / give[j] + max(gain, 0.0) ** 2 / both
            first = 0.0
            for turn in range(20):
                reach, square, length = gain, 0.0, 0.0
                for k in range(width):
                    move[k] = d[k] + divergence * pull[k]
                    reach += move[k] * (free[k] - q[k])
                    square += move[k] ** 2
                flow = max(reach / (both + square * give[j]), 0.0)
                for k in range(width):
                    move[k] = free[k] - flow * give[j] * move[k] - q[k]
                    length += move[k] ** 2
                first = first if turn else length
                if (length <= 1e-4 * first and flow > 0) or length == 0:
                    break
                for halving in range(12):
                    share = -(0.5**halving) if halving else 1.0
                    away = 0.0
                    before = level
                    for k in range(width):
                        q[k] += share * move[k]
                        gain += d[k] * share * move[k]
                        away += (q[k] - free[k]) ** 2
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
    data: Data,
) -> None:
    """Project on the sum of a pair's two constraints, in which the values cancel.

    For close points those two are almost opposite, and projecting on each in turn barely moves.
    A row of ``twins`` is (j, i, the pair's position, its mirror's).
    """
    x, f, tilts, give, _ = data
    width, curved = x.shape[1], corrections.shape[1] > 1
    for n in _walk(0, len(twins), way):
        j, i, e, mirror = twins[n, 0], twins[n, 1], twins[n, 2], twins[n, 3]
        there = f[i] - f[j]
        back = f[j] - f[i]
        gain = 0.0
        stiffness = 0.0
        for k in range(width):
            d = x[i, k] - x[j, k]
            there -= tilts[j, k] * d
            back += tilts[i, k] * d
            gain += d * (z[j, k + 1] - z[i, k + 1])
        gain += there * levels[j] + back * levels[i]
        held = max(min(corrections[e, 0], corrections[mirror, 0]), 0.0)
        if gain <= 0 and held == 0:
            continue
        for k in range(width):
            d = x[i, k] - x[j, k]
            of_j = d + there * pulls[j, k]
            of_i = back * pulls[i, k] - d
            stiffness += give[j] * of_j**2 + give[i] * of_i**2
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
    box: Array,
    data: Data,
    g: Instructions,
) -> int:
    """Pass over the bounds and the pairs, forth and back. Return the momentum's new ``age``."""
    z = points[0]
    own = corrections[0]
    pulls = np.zeros(data[0].shape)
    for _ in range(count):
        _push(points, age / (age + 3))
        _push(corrections, age / (age + 3))
        pushed = own[:, 0].copy()
        _bounds_pass(z, box)
        for way in (1, -1):
            if own.shape[1] == 1:
                _convex_pass(way, start, mimicker, z, own, data)
            else:
                _curved_pass(way, start, mimicker, z, own, levels, pulls, data, g)
            for turn in range(1 + way):
                _mutual_pass(1 - 2 * turn, twins, z, own, levels, pulls, data)
        _bounds_pass(z, box)
        agreement = 0.0
        for e in range(len(pushed)):
            agreement += (own[e, 0] - pushed[e]) * (own[e, 0] - corrections[1, e, 0])
        age = age + 1 if agreement >= 0 else 0
    return age
