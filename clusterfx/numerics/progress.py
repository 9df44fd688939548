"""A progress bar for long work."""

import sys
from typing import TYPE_CHECKING

from clusterfx.notes import is_silent

if TYPE_CHECKING:
    from tqdm.auto import tqdm


def progress(total: int, title: str, delay: float = 0) -> "tqdm":
    """It shows only in a terminal or a notebook, after `delay` seconds, and not in a replicate."""
    from tqdm.auto import tqdm

    watched = ("ipykernel" in sys.modules or sys.stderr.isatty()) and not is_silent()
    return tqdm(total=total, desc=title, leave=False, disable=not watched, delay=delay)
