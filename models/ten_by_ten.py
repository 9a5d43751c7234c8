"""Hosseini and Vazirani's market of ten agents who each like a few of ten goods (Figure EC.1)."""

import screenlang as sl

LIKES = [
    {0, 3, 6, 7}, {0, 1, 2, 3}, {0, 2, 5}, {0, 1}, {0, 2, 7}, {7}, {0}, {3, 8}, {8, 9}, {1, 3},
]  # fmt: skip


def model():
    return sl.Market([[good in liked for good in range(10)] for liked in LIKES])
