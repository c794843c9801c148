"""How much of the machine's processor this process may use."""

import os


def usable_cores() -> int:
    """Count the cores on which this process may run, which a job scheduler may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
