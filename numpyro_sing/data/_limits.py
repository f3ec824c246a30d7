"""Refusing work that cannot fit in memory before any of it is allocated."""

import math
import os
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 64 * 2**30  # where the platform does not tell


class TooLargeError(MemoryError, ValueError):
    """The arguments describe a problem that cannot fit in this machine's memory."""


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise :class:`TooLargeError` if ``n_bytes`` exceeds the machine's or container's memory.

    The message reads "<what> needs about <size> of memory, but this machine has <size>. <remedy>".
    """
    available = _machine_memory()
    if n_bytes > available:
        raise TooLargeError(
            f"{what} needs about {_format_bytes(n_bytes)} of memory, "
            f"but this machine has {_format_bytes(available)}. {remedy}"
        )


def _machine_memory() -> int:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = 0
    if memory <= 0:
        memory = _ASSUMED_MEMORY
    for path in _CGROUP_LIMITS:
        try:
            memory = min(memory, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return memory


def _format_bytes(n_bytes: float) -> str:
    size = float(n_bytes) if n_bytes < 1e308 else math.inf
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} PiB"
