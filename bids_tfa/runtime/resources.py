"""The cores and memory that this process may use, after cgroup and Slurm limits."""

import ctypes
import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
KEPT_BYTES = 2**29  # of freed memory, within a step
THREADS_PER_ARENA = 4  # with one each, no thread reuses what another freed; many would queue
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # glibc's malloc.h


def available_cpus() -> int:
    """Return the least of the affinity mask, the cgroup's quota and Slurm's allocation."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    if slurm := _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE"):
        limits.append(slurm)
    return min(limits)


def available_memory_mb() -> int:
    """Return the least of the machine's memory, the cgroup's limit and Slurm's allocation."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2**20]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limits += [size // 2**20 for size in _numbers(folder / name)]
    if per_node := _variable("SLURM_MEM_PER_NODE"):
        limits.append(per_node)
    elif per_cpu := _variable("SLURM_MEM_PER_CPU"):
        cpus = _variable("SLURM_CPUS_ON_NODE") or _variable("SLURM_CPUS_PER_TASK") or 1
        limits.append(per_cpu * cpus)
    return min(limits)


def thread_count(n_jobs: int | None) -> int:
    """Resolve ``n_jobs``: None and -1 mean every available core, -2 all but one."""
    if n_jobs == 0:
        raise ValueError("n_jobs cannot be 0. Use 1 for one thread or -1 for every core.")
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    return max(1, available_cpus() + 1 + (n_jobs or -1))


def reuse_freed_memory() -> None:
    """Keep freed arrays for the next ones. Each fresh page from the system costs a fault."""
    if glibc := _glibc():
        glibc.mallopt(_M_MMAP_MAX, 0)
        glibc.mallopt(_M_TRIM_THRESHOLD, KEPT_BYTES)
        glibc.mallopt(_M_ARENA_MAX, math.ceil(available_cpus() / THREADS_PER_ARENA))


def return_freed_memory() -> None:
    """Give back what :func:`reuse_freed_memory` kept, so that an idle worker holds none."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


@cache
def _glibc() -> ctypes.CDLL | None:
    library = ctypes.CDLL(None)
    return library if hasattr(library, "gnu_get_libc_version") else None


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield this process's cgroup and its parents, any of which may hold the limit."""
    for line in _read(OWN_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers == "" or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for folder in (own, *own.parents):
                yield CGROUP_ROOT / controllers / folder


def _numbers(path: Path) -> list[int]:
    """Read a cgroup file. "No limit", written ``max`` or ``-1``, gives an empty list."""
    words = _read(path).split()
    return [int(word) for word in words] if all(word.isdigit() for word in words) else []


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else 0
