"""Small-matrix algebra on [group, row, column] arrays of lanes: one matrix in every lane."""

import numpy as np

from unfolded_isac.problem.operations import TINY
from unfolded_isac.solvers.compiled.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    empty,
    kernel,
    lane,
    total,
    zero,
)
from unfolded_isac.solvers.precoders import RIDGE


@kernel
def abs2(value: Lanes) -> Lanes:
    return value.real * value.real + value.imag * value.imag


@kernel
def product(left: LaneArray, right: LaneArray) -> LaneArray:
    result = empty((left.shape[0], left.shape[1], right.shape[2]), zero(left))
    for group in range(result.shape[0]):
        for row in range(result.shape[1]):
            for column in range(result.shape[2]):
                entry = zero(left)
                for inner in range(left.shape[2]):
                    entry += left[group, row, inner] * right[group, inner, column]
                result[group, row, column] = entry
    return result


@kernel
def adjoint(matrix: LaneArray) -> LaneArray:
    result = empty((matrix.shape[0], matrix.shape[2], matrix.shape[1]), zero(matrix))
    for group in range(matrix.shape[0]):
        for row in range(matrix.shape[1]):
            for column in range(matrix.shape[2]):
                result[group, column, row] = np.conj(matrix[group, row, column])
    return result


@kernel
def combined(left: LaneArray, scale: float, right: LaneArray) -> LaneArray:
    """left + scale · right."""
    result = empty(left.shape, zero(left))
    for index in range(left.size):
        result.flat[index] = left.flat[index] + scale * right.flat[index]
    return result


@kernel
def scaled(matrix: LaneArray, scale: float) -> LaneArray:
    result = empty(matrix.shape, zero(matrix))
    for index in range(matrix.size):
        result.flat[index] = scale * matrix.flat[index]
    return result


@kernel
def rows_scaled(matrix: LaneArray, scale: LaneArray) -> LaneArray:
    result = empty(matrix.shape, zero(matrix))
    for group in range(matrix.shape[0]):
        for row in range(matrix.shape[1]):
            for column in range(matrix.shape[2]):
                result[group, row, column] = matrix[group, row, column] * scale[group, row]
    return result


@kernel
def row_power(matrix: LaneArray) -> LaneArray:
    """Each row's squared norm."""
    result = empty(matrix.shape[:2], zero(matrix).real)
    for group in range(result.shape[0]):
        for row in range(result.shape[1]):
            power = zero(result)
            for column in range(matrix.shape[2]):
                power += abs2(matrix[group, row, column])
            result[group, row] = power
    return result


@kernel
def power(matrix: LaneArray) -> float:
    """The squared norm, over all lanes."""
    result = zero(matrix).real
    for index in range(matrix.size):
        result += abs2(matrix.flat[index])
    return total(result)


@kernel
def regularised_inverse(rows: LaneArray, count: int, ridge: float) -> LaneArray:
    """Uᴴ (UUᴴ + ridge · I)⁻¹ for the first `count` rows U, by Gauss-Jordan elimination."""
    groups, _, columns = rows.shape
    gram = product(rows, adjoint(rows))
    solved = empty((groups, count, columns), zero(rows))
    for group in range(groups):
        for row in range(count):
            for column in range(columns):
                solved[group, row, column] = rows[group, row, column]
            gram[group, row, row] += ridge + RIDGE * gram[group, row, row].real + TINY**0.5
    for group in range(groups):
        for pivot in range(count):
            inverse = 1 / gram[group, pivot, pivot].real
            for row in range(count):
                if row != pivot:
                    factor = gram[group, row, pivot] * inverse
                    for column in range(pivot + 1, count):
                        gram[group, row, column] -= factor * gram[group, pivot, column]
                    for column in range(columns):
                        solved[group, row, column] -= factor * solved[group, pivot, column]
    for group in range(solved.shape[0]):
        for row in range(solved.shape[1]):
            for column in range(solved.shape[2]):
                solved[group, row, column] = solved[group, row, column] / gram[group, row, row].real
    return adjoint(solved)


@kernel
def pair_products(rows: LaneArray, used: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """‖row‖², ‖last row‖² and last · rowᴴ in the first `used` lanes, flat as [lane, row]."""
    gains, count = row_power(rows), rows.shape[1] - 1
    own, last = np.empty(used * count), np.empty(used * count)
    overlaps = np.empty(used * count, np.complex128)
    for group in range(rows.shape[0]):
        for row in range(count):
            overlap = zero(rows)
            for column in range(rows.shape[2]):
                overlap += rows[group, count, column] * np.conj(rows[group, row, column])
            for place in range(min(WIDTH, used - group * WIDTH)):
                pair = (group * WIDTH + place) * count + row
                own[pair], last[pair] = (
                    lane(gains[group, row], place),
                    lane(gains[group, count], place),
                )
                overlaps[pair] = lane(overlap, place)
    return own, last, overlaps
