"""A forked process has none of JAX's threads, and would wait for them for ever. It gets an error instead.

Only a single flight that is already compiled needs no other thread, and so is let through.
"""

import os

_flown_by: int | None = None  # the process that first flew


def refuse_if_forked() -> None:
    """Note that this process uses JAX, or raise RuntimeError if it was forked from one that had."""
    global _flown_by
    if _flown_by is None:
        _flown_by = os.getpid()
    elif _flown_by != os.getpid():
        raise RuntimeError(
            "this process was forked from one that had already flown, and JAX would hang in it. Spawn the workers "
            'instead, with multiprocessing.get_context("spawn"). simulate_batch uses every core without a pool.'
        )
