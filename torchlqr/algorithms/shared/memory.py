"""The memory that this process may still take. A cgroup ends one that takes more, unannounced."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, for cgroups v2 and v1: the limit, the use, and the prefix of the file cache's keys.
_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available() -> int:
    """The least of the bytes that the machine, `ulimit -v` and the cgroups leave."""
    return max(min(psutil.virtual_memory().available, *_under_ulimit(), *_in_cgroups(), 2**62), 0)


def _under_ulimit() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms


def _in_cgroups() -> Iterator[int]:
    for line in MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else ():
        _, controller, name = line.split(":", 2)
        if controller not in _FILES:
            continue
        limit, use, prefix = _FILES[controller]
        group = Path(name.lstrip("/"))
        for folder in (CGROUPS / controller / each for each in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such group, or the limit is "max"
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cache = sum(int(stat.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive"))
                yield int((folder / limit).read_text()) - int((folder / use).read_text()) + cache
