"""How much memory this process may use."""

import psutil


def memory_limit() -> int:
    """The most bytes that it can hold."""
    return psutil.virtual_memory().total


def available_memory() -> int:
    """The bytes that it can still take."""
    return psutil.virtual_memory().available
