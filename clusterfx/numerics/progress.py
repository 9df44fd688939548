"""A progress bar for long work."""

import sys
from typing import Any

from clusterfx.notes import is_silent


def progress(total: int, title: str, delay: float = 0) -> Any:
    """It shows only in a terminal or a notebook, after `delay` seconds, and not in a replicate."""
    from tqdm.auto import tqdm

    watched = ("ipykernel" in sys.modules or sys.stderr.isatty()) and not is_silent()
    return tqdm(total=total, desc=title, leave=False, disable=not watched, delay=delay)
