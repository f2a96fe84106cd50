"""Rows of numbers as text: what ``"%.7g" % value`` gives, but compiled.

A study's matrices hold millions of numbers. Seven digits are all that float32 has. A value within
float64's rounding of halfway between two may go to either.
"""

import numpy as np

from bids_tfa.runtime.compiled import kernel

MISSING = "n/a"
DIGITS = 7
_LONGEST = DIGITS + 8  # with a sign, a point, an exponent and a separator
_POWERS = np.array([float(f"1e{power}") for power in range(-170, 171)])
_WORDS = np.frombuffer(f"{MISSING}inf".encode(), np.uint8)
_ZERO, _POINT, _PLUS, _MINUS, _E, _TAB, _NEWLINE = b"0.+-e\t\n"


def format_rows(values: np.ndarray) -> list[str]:
    """Return a line for each row of a 2D array, with tabs between its numbers and NaN as n/a."""
    if not values.size:
        return [""] * len(values)
    text = _text(np.array(values, np.float64, order="C"))
    return text[:-1].tobytes().decode("ascii").split("\n")


@kernel()
def _text(values: np.ndarray) -> np.ndarray:
    text, at = np.empty(values.size * _LONGEST, np.uint8), 0
    for row in values:
        for value in row:
            if np.signbit(value) and not np.isnan(value):
                text[at], at = _MINUS, at + 1
            if np.isfinite(value):
                at = _write_number(abs(value), text, at)
            else:
                for letter in range(3):
                    text[at], at = _WORDS[letter + 3 * np.isinf(value)], at + 1
            text[at], at = _TAB, at + 1
        text[at - 1] = _NEWLINE
    return text[:at]


@kernel(inline="always")
def _write_number(size: float, text: np.ndarray, at: int) -> int:
    exponent = int(np.floor(np.log10(size))) if size else 0
    shift, middle = DIGITS - 1 - exponent, len(_POWERS) // 2
    first = 0 if abs(shift) <= middle else shift // 2  # one factor could overflow
    digits = int(np.rint(size * _POWERS[middle + first] * _POWERS[middle + shift - first]))
    if digits >= 10**DIGITS:
        digits, exponent = digits // 10, exponent + 1
    is_plain = -4 <= exponent < DIGITS
    decimals = DIGITS - 1 - exponent * is_plain
    while decimals and digits % 10 == 0:
        digits, decimals = digits // 10, decimals - 1
    at = _write_digits(digits, 1 + max(exponent * is_plain, 0), decimals, text, at)
    if is_plain:
        return at
    text[at], text[at + 1] = _E, _MINUS if exponent < 0 else _PLUS
    return _write_digits(abs(exponent), 2 + (abs(exponent) > 99), 0, text, at + 2)


@kernel(inline="always")
def _write_digits(digits: int, whole: int, decimals: int, text: np.ndarray, at: int) -> int:
    """Write so many digits before the point and after it, and return where they end."""
    end = at + whole + decimals + (decimals > 0)
    rest, ten = np.uint64(digits), np.uint64(10)  # without a sign, dividing is much quicker
    for place in range(end - 1, at - 1, -1):
        if place == at + whole:
            text[place] = _POINT
        else:
            text[place], rest = np.uint64(_ZERO) + rest % ten, rest // ten
    return end
