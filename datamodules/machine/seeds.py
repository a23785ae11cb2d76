"""Random streams that depend on the run's seed and a position in it, so that a resumed run repeats an unbroken one."""

import os
import zlib

import numpy as np


def run_seed() -> int | None:
    """What Lightning's `seed_everything` was given, if it was called."""
    return None if (seed := os.environ.get("PL_GLOBAL_SEED")) is None else int(seed)


def derive_seed(purpose: str, *position: int) -> int:
    """A seed for one purpose at one position, such as an epoch and a rank."""
    entropy = [run_seed() or 0, zlib.crc32(purpose.encode()), *position]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0])
