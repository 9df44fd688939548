"""Running this checkout's analyses on any checkout's package, each in a process of its own."""

import sys
from pathlib import Path


def record(checkout: Path, word: str) -> dict[str, dict]:
    """The outputs of the analyses that contain the word. clusterfx must not be imported yet."""
    sys.path.insert(0, str(checkout))
    from threadpoolctl import threadpool_limits

    import clusterfx
    from validation.sameness.analyses import cases
    from validation.sameness.outputs import outputs_of

    if Path(clusterfx.__file__).parents[1] != checkout:
        raise SystemExit(f"{checkout} holds no clusterfx package.")
    with threadpool_limits(1):
        return {case.name: outputs_of(case) for case in cases() if word in case.name}
