"""Linear-time scans along the rows of a matrix: native, or the same algorithms in Python.

csrc/cpu/sequences.cpp explains both. They run on the CPU in float64, whatever the tensor's device.
"""

import itertools
import math
import sys
from collections import deque

import torch
from torch import Tensor

from torch_sps.foundation import native


def total_variation(rows: Tensor, weights: Tensor) -> Tensor:
    """For each row y and its weight w: argmin ‖u − y‖²/2 + w·Σ|u[k+1] − u[k]|."""
    if native.available():
        return torch.ops.torch_sps.total_variation(rows.detach().cpu(), weights.cpu()).to(rows)
    return rows.new_tensor(list(map(_total_variation, rows.tolist(), weights.tolist())))


def monotone(rows: Tensor) -> Tensor:
    """The nearest non-decreasing sequence to each row."""
    if native.available():
        return torch.ops.torch_sps.monotone(rows.detach().cpu()).to(rows)
    return rows.new_tensor(list(map(_monotone, rows.tolist())))


def _monotone(row: list[float]) -> list[float]:
    if not all(map(math.isfinite, row)):
        return [math.nan] * len(row)
    pools: list[tuple[float, int]] = []
    for total in row:
        count = 1
        while pools and pools[-1][0] / pools[-1][1] > total / count:
            previous_total, previous_count = pools.pop()
            total, count = total + previous_total, count + previous_count
        pools.append((total, count))
    return [total / count for total, count in pools for _ in range(count)]


def _total_variation(row: list[float], weight: float) -> list[float]:
    if math.isnan(weight) or not all(map(math.isfinite, row)):
        return [math.nan] * len(row)
    if weight == 0:
        return row
    mean = row[0] + sum(entry - row[0] for entry in row) / len(row)
    if weight >= max(map(abs, itertools.accumulate(entry - mean for entry in row))):
        return [mean] * len(row)

    knots: deque[tuple[float, int]] = deque()

    def cross(intercept: float, from_left: bool) -> tuple[float, int]:
        sign, end, pop = (1, 0, knots.popleft) if from_left else (-1, -1, knots.pop)
        slope = 1
        while knots and sign * (slope * knots[end][0] + intercept) < 0:
            position, bend = pop()
            slope, intercept = slope + sign * bend, intercept - sign * bend * position
        return -intercept / slope, slope

    ranges = []
    for index, entry in enumerate(row[:-1]):
        unclipped = 0.0 if index else weight
        low, rise = cross(unclipped - entry, from_left=True)
        high, fall = cross(-unclipped - entry, from_left=False)
        knots.appendleft((low, rise))
        knots.append((high, -fall))
        ranges.append((low, high))

    result = [cross(-row[-1] - weight, from_left=True)[0]]
    for index, (low, high) in reversed(list(enumerate(ranges))):
        level = result[-1]
        wanted = min(max(level, low), high)
        is_jump = abs(wanted - level) > 8 * sys.float_info.epsilon * (abs(level) + weight)
        result.append(wanted if is_jump and row[index] != row[index + 1] else level)
    return result[::-1]
