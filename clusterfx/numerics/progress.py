"""A progress bar for long work."""

import sys
from typing import Any

from clusterfx.errors import silenced


def progress(total: int, title: str, delay: float = 0) -> Any:
    """It shows only in a terminal or a notebook, after `delay` seconds, and not in a replicate."""
    from tqdm.auto import tqdm

    watched = ("ipykernel" in sys.modules or sys.stderr.isatty()) and not silenced.get()
    return tqdm(total=total, desc=title, leave=False, disable=not watched, delay=delay)
