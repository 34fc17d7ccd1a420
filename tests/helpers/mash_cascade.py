"""MASH as it was published: a cascade of sigma-delta loops, one value at a time."""

import math

import numpy as np


def cascade(steps, order):
    """Quantise k-th differences, given in bins. Exact if they are ``Fraction``s."""
    errors, earlier, tokens = [0] * order, [[0] * stage for stage in range(order)], []
    for step in steps:
        signal, token = step, 0
        for stage in range(order):
            wanted = signal - errors[stage]
            output = math.floor(2 * wanted + 1) // 2
            errors[stage] = output - wanted
            signal = -errors[stage]
            for depth in range(stage):
                output, earlier[stage][depth] = output - earlier[stage][depth], output
            token += output
        tokens.append(token)
    return np.array(tokens)
