"""Random streams that depend on the run's seed and a position in it, so that a resumed run repeats an unbroken one."""

import os
import zlib

import numpy as np


def derive_seed(purpose: str, *position: int) -> int:
    """A seed for one purpose at one position, such as an epoch and a rank."""
    run_seed = int(os.environ.get("PL_GLOBAL_SEED", 0))  # set by Lightning's seed_everything
    return int(np.random.SeedSequence([run_seed, zlib.crc32(purpose.encode()), *position]).generate_state(1)[0])
