"""How much memory this process may use, and what a user is told when it runs out. Nothing here imports torch."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from datamodules.errors import UserError

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, which cgroup v2 leaves unnamed: the files of the limit and the use, and the prefix in memory.stat.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# torch and LightGBM raise no MemoryError, so their words must tell.
_ON_DEVICE = re.compile(r"(CUDA|HIP|XPU|MPS).*out of memory|_STATUS_ALLOC_FAILED")
_ON_HOST = re.compile(r"DefaultCPUAllocator|bad_alloc|Cannot allocate memory|Storage size calculation overflowed")
_ASKED = re.compile(r"(?:allocate|of size) ([\d.]+) ?([KMGTPE]iB|[KMG]B)?")


@dataclass(frozen=True)
class Bound:
    """One bound on the process's memory.

    Attributes:
        source: What sets it, in words.
        most: The bytes that the process could hold under it.
        free: The bytes that it can still take.
    """

    source: str
    most: int
    free: int

    def __str__(self) -> str:
        return f"{self.source} leaves this process {size_text(self.most)}"


def tightest_bound() -> Bound:
    """The lowest of the machine's memory, the process's own limits and those of its cgroups."""
    return min(_bounds(), key=lambda bound: bound.most)


def memory_limit() -> int:
    """The most bytes that this process can hold."""
    return tightest_bound().most


def available_memory() -> int:
    """The bytes that it can still take."""
    return max(0, min(bound.free for bound in _bounds()))


def size_text(size: float) -> str:
    """Bytes, for a message."""
    return f"{size / 1e6:,.0f} MB" if size < 1e9 else f"{size / 1e9:,.{int(size < 1e10)}f} GB"


def _bounds() -> Iterator[Bound]:
    host, process = psutil.virtual_memory(), psutil.Process()
    yield Bound("this machine", host.total, host.available)
    if not psutil.LINUX:
        return
    used = process.memory_info()
    for source, kind, taken in (
        ("ulimit -v", psutil.RLIMIT_AS, used.vms),
        ("ulimit -d", psutil.RLIMIT_DATA, used.data),
    ):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            # Libraries and threads reserve addresses that count against the limit and will never hold data.
            yield Bound(source, limit - max(0, taken - used.rss), limit - taken)
    for folder, (limit_file, use_file, prefix) in _cgroups():
        with suppress(OSError, ValueError):  # a level without a limit has no such file, or "max" in it
            limit, taken = (int((folder / name).read_text(encoding="utf-8")) for name in (limit_file, use_file))
            counts = dict(line.split() for line in (folder / "memory.stat").read_text(encoding="utf-8").splitlines())
            cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
            yield Bound("the cgroup of its job or container", limit, limit - taken + cached)


def _cgroups() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    """The process's memory cgroups and all above them. A container sees its own group as the root."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text(encoding="utf-8").splitlines():
            _, controller, path = line.split(":", 2)
            if controller in _CGROUP_FILES:
                own = Path(path.lstrip("/"))
                yield from ((CGROUPS / controller / each, _CGROUP_FILES[controller]) for each in (own, *own.parents))


@contextmanager
def memory_explained() -> Iterator[None]:
    """Raise a failed allocation as a UserError, also where another error has been made of it."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and not is_out_of_memory(cause):
            cause = None if isinstance(cause, UserError) and "memory" in cause.cause else cause.__cause__
        if cause is None:
            raise
        raise _explanation(str(cause), getattr(error, "file", None)) from cause


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation has failed: of Python, NumPy, Arrow, torch or LightGBM, on the host or a device."""
    if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM):
        return True
    wordy = isinstance(error, RuntimeError) or type(error).__name__ == "LightGBMError"
    return wordy and bool(_ON_DEVICE.search(str(error)) or _ON_HOST.search(str(error)))


def _explanation(message: str, file: object) -> UserError:
    asked = ""
    if found := _ASKED.findall(message):
        number, unit = found[-1]
        asked = f" while {f'{number} {unit}' if unit else size_text(float(number))} more was asked for"
    smaller = "lower --data.batch_size, --data.history, --data.horizon or the model's size"
    if _ON_DEVICE.search(message):
        fix = f"{smaller}; or use --trainer.precision bf16-mixed, or --trainer.accelerator cpu"
        return UserError(f"the device's memory ran out{asked}", fix, file=file)
    fix = f"{smaller}; or use fewer rows or nodes, or allow more memory"
    return UserError(f"memory ran out{asked}: {tightest_bound()}", fix, file=file)
