"""How often simulated methods get a verdict, equal ones and others: the table in docs/benchmarks.md.

python -m tests.benchmarks.verdict_rates [DRAWS]
"""

import itertools
import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from models.analysis.difference import mae_difference

SEEDS = [(2, 2), (3, 3), (5, 5), (2, 5), (2, 1), (3, 1), (5, 1), (1, 1)]  # 1 is a method with no randomness
# The shares of the difference's variance: a seed's own level, a seed in single windows, and the windows themselves.
SHARES = [(1, 0, 0), (0.9, 0.1, 0), (0, 1, 0), (0.8, 0.1, 0.1), (0.45, 0.1, 0.45), (0.1, 0.1, 0.8), (0, 0, 1)]
PERIODS = [(30, 0), (30, 0.5), (100, 0.5), (100, 0.9), (600, 0), (600, 0.9)]  # windows, and their autocorrelation
GAP = 4  # a real difference, in standard errors


def related_noise(rng, shape, correlation):
    """Stationary AR(1) noise along the last axis, whose mean there has a variance of 1."""
    shocks, lags = rng.normal(size=shape), np.arange(1, size := shape[-1])
    shocks[..., 0] /= np.sqrt(1 - correlation**2)
    variance = (1 + 2 * (1 - lags / size) @ correlation**lags) / (1 - correlation**2) / size
    return lfilter([1], [1, -correlation], shocks) / np.sqrt(variance)


def equal_methods(rng, draws, seeds, shares, windows, correlation):
    """Two methods' errors `[draw, seed, window]`. Their means differ by 0, with a standard error of 1."""
    level, mixed, period = np.sqrt(shares)
    scale = sum(1 / count for count in seeds if count > 1) ** -0.5 if max(seeds) > 1 else 0
    difficulty = 100 + 5 * related_noise(rng, (draws, 1, windows), correlation)
    sides = []
    for count in seeds:
        own = level * rng.normal(size=(draws, count, 1)) + mixed * related_noise(
            rng, (draws, count, windows), correlation
        )
        style = period * related_noise(rng, (draws, 1, windows), correlation) / np.sqrt(2)
        sides.append(difficulty + style + scale * own * (count > 1))
    return sides


def rates(rng, draws, *case):
    """The shares of verdicts between equal methods, and of right ones across a real gap."""
    pairs, count = list(zip(*equal_methods(rng, draws, *case), strict=True)), np.ones(case[2])
    found = [mae_difference(ours, theirs, count) for ours, theirs in pairs]
    # A gap that is the same in every window moves the interval and leaves its width.
    false = np.mean([each.verdict in ("better", "worse") for each in found])
    return false, np.mean([each.low is not None and each.low + GAP > 0 for each in found])


def main(draws):
    rng = np.random.default_rng(0)
    rows = [
        (seeds, shares, period, *rates(rng, draws, seeds, shares, *period))
        for seeds, shares, period in itertools.product(SEEDS, SHARES, PERIODS)
        if max(seeds) > 1 or shares[2] == 1
    ]
    table = pd.DataFrame(rows, columns=["seeds", "shares", "period", "equal", "found"])
    print(f"{len(table)} cases of {draws} draws; a verdict between equal methods in {table.equal.mean():.1%}")
    for key in ("seeds", "shares", "period"):
        print((100 * table.groupby(key, sort=False)[["equal", "found"]].agg(["mean", "min", "max"])).round(1))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
