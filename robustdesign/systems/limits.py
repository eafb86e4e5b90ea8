"""The largest models that are accepted."""

from robustdesign.common.errors import InputError

MAX_LENGTH = 10_000
MAX_NESTING = 50
MAX_DEGREE = 100
MAX_DELAYS_PER_ELEMENT = 64
MAX_SIGNALS = 100
MAX_STATES = 2000


def check_limit(count: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a `count` of `what` past `limit`."""
    if count > limit:
        raise InputError(f"{what} is {count:.6g}, past the limit of {limit}; {remedy}")


def check_shape(rows: int, cols: int) -> None:
    """Refuse a matrix that is empty or too large."""
    if not rows or not cols:
        raise InputError("the matrix is empty; give at least one element")
    check_limit(max(rows, cols), MAX_SIGNALS, "the number of rows or columns", "split the model")


def check_states(count: float) -> None:
    """Refuse a system with too many states."""
    check_limit(count, MAX_STATES, "the number of states and delays", "reduce the model first")
