"""The sizes past which input is refused."""

from pwactl.errors import InputError

MAX_STATES = 6
MAX_OUTPUTS = 32
MAX_INPUTS = 8
MAX_MODES = 256
MAX_RANGES = 8
MAX_MODELS = 2**MAX_RANGES
MAX_HALF_SPACES = 1000
MAX_SIMPLICES = 1_000_000
MAX_PROBLEM_BYTES = 4 * 2**20
MAX_CERTIFICATE_BYTES = 256 * 2**20
MAX_NESTING = 32


def require_at_most(count: int, limit: int, what: str) -> None:
    """Refuse ``count`` of ``what``, a plural noun, if that is past ``limit``."""
    if count > limit:
        raise InputError(f"{count:,} {what} are past pwactl's limit of {limit:,} {what}")
