"""The sizes beyond which a request is refused before any work. docs/limits.md lists them."""

from clusterfx.errors import ClusterfxError

REPLICATES = 1_000_000
REPEATS = 100
ARMS = 20
BAND_ALPHAS = 1_000
JOINT_EFFECTS = 5_000
VALUES = 250_000_000  # in one array, such as rows times columns
FILE_BYTES = 1_000_000_000  # of text or of R's objects, once expanded
FILE_LINES = 20_000_000
SHEET_CELLS = 40_000_000


def require_within(count: float, limit: int, what: str, advice: str) -> None:
    if count > limit:
        raise ClusterfxError(f"{what} is {int(count):,}; the limit is {limit:,}. {advice}")
