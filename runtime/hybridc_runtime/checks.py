"""Checks of the names and numbers that users give, worded the same everywhere."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from numbers import Integral

from hybridc_runtime.errors import DataError


def did_you_mean(name: object, known: Iterable[object]) -> str:
    """A sentence to append, " Did you mean 'x'?", with the nearest known name or tag. Empty if none is near."""
    from difflib import get_close_matches

    by_lower_case = {str(each).lower(): each for each in known}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def check_names(given: Iterable[str], known: Collection[str], what: str, owner: str) -> None:
    """Raise DataError for the first name that is not known: "`owner` has no `what` named ..."."""
    for name in (name for name in given if name not in list(known)):
        hint = did_you_mean(name, known)
        raise DataError(f"{owner} has no {what} named {name!r}.{hint} It has: {', '.join(known) or 'none'}.")


def whole_number(name: str, value: object, lowest: int, highest: float = math.inf) -> int:
    """The value as an int, or a DataError that calls it `name`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        bounds = f"from {lowest} " + (f"to {highest}" if highest < math.inf else "on")
        raise DataError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)
