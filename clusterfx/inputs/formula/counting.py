"""How many terms a right-hand side can expand to, found before any is built."""

import math

from clusterfx import limits
from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.formula.syntax import Token, spell, split

# The operators, from those that bind least to those that bind most.
_SUMS = ("+", "-")
_CROSSINGS = ("*", "/", "%in%")
_INTERACTIONS = (":",)
_POWERS = ("**", "^")

_MOST_DIGITS_OF_POWER = 2


def most_terms(tokens: list[Token], depth: int = 0) -> float:
    """An upper bound, for tokens inside `depth` brackets. It also refuses bare arithmetic."""
    for operators in (_SUMS, _CROSSINGS, _INTERACTIONS, _POWERS):
        operands = split(tokens, *operators, depth=depth)
        if len(operands) == 1:
            continue
        if operators == _SUMS:
            return sum(most_terms(operand, depth) for operand in operands)
        if not all(operands):
            raise malformed(tokens)
        if operators == _POWERS:
            return _most_in_power(operands, depth)
        if any(_is_number(operand) for operand in operands):
            raise _arithmetic(spell(tokens))
        counts = [most_terms(operand, depth) for operand in operands]
        if operators == _INTERACTIONS:
            return math.prod(counts)
        return math.prod(count + 1 for count in counts) - 1  # a*b is (1 + a):(1 + b), less the 1
    return _most_without_operator(tokens, depth)


def malformed(tokens: list[Token]) -> ClusterfxError:
    return ClusterfxError(
        f"{show(spell(tokens))} is not a valid list of terms. Join terms with +, "
        "and put a name with spaces in backticks."
    )


def _most_without_operator(tokens: list[Token], depth: int) -> float:
    """For nothing, one token, or one pair of brackets and what is in them."""
    if len(tokens) > 1:
        inside = tokens[1:-1]
        if tokens[0].text != "(" or any(token.depth == depth for token in inside):
            raise malformed(tokens)
        return most_terms(inside, depth + 1)
    if _is_number(tokens) and tokens[0].text not in ("0", "1"):
        raise _arithmetic(f"x + {tokens[0].text}")
    return float(len(tokens))


def _most_in_power(operands: list[list[Token]], depth: int) -> float:
    """For the likes of (a + b + c)**2. Any other power was meant as arithmetic."""
    base = operands[0]
    power = spell(operands[1])
    has_several_atoms = sum(token.kind == "atom" for token in base) > 1
    is_small_integer = power.isdecimal() and len(power) <= _MOST_DIGITS_OF_POWER
    if len(operands) > 2 or not has_several_atoms or not is_small_integer:
        raise _arithmetic("**".join(spell(operand) for operand in operands))
    count = int(min(most_terms(base, depth), limits.COLUMNS + 1))
    if count ** int(power) > limits.POWER_PRODUCTS:
        return math.inf
    return sum(math.comb(count, order) for order in range(1, int(power) + 1))


def _is_number(tokens: list[Token]) -> bool:
    return len(tokens) == 1 and tokens[0].kind == "number"


def _arithmetic(text: str) -> ClusterfxError:
    return ClusterfxError(
        f"Outside a call, a formula's operators combine terms and do no arithmetic: "
        f"write I({text})."
    )
