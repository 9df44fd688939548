"""The formula `outcome ~ treatment | group + covariates`, taken apart."""

import re
from dataclasses import dataclass, replace

from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.formula.syntax import (
    Token,
    first_term,
    spell,
    split,
    split_outside_brackets,
    tokenize,
)

SHAPE = "'outcome ~ treatment | group + covariates'"
_INTERACTIONS = ("*", ":", "/")
_ANY_INTERACTION = re.compile(r"[*:/]")
_OF_FOLLOW_UP = re.compile(r"(rate|risk|rmst)\s*\(")


@dataclass(frozen=True)
class Formula:
    """The parts as typed. `group` is empty if there is none, and `covariates` may be ''."""

    outcome: str
    treatment: str
    group: tuple[str, ...]
    covariates: str

    def __str__(self) -> str:
        return _compose(self.outcome, self.treatment, ":".join(self.group), self.covariates)


def one_for_each_outcome(text: str) -> list[str]:
    """The formulas "y1 ~ t" and "y2 ~ t", for "y1 + y2 ~ t". Any other is left as it is."""
    try:
        left, *right = split(tokenize(text), "~")
    except ClusterfxError:  # which `parse_formula` reports, with advice that needs the data
        return [text]
    outcomes = split(left, "+")
    if len(right) != 1 or len(outcomes) < 2 or not all(map(_is_atom, outcomes)):
        return [text]
    _, rest = split_outside_brackets(text, "~")
    return [f"{outcome.text} ~ {rest}" for (outcome,) in outcomes]


def parse_formula(text: str) -> Formula:
    sides = split(tokenize(text), "~")
    if len(sides) != 2 or not all(sides):
        raise ClusterfxError(f"A formula needs one ~ with terms on both sides: {SHAPE}.")
    left, right = sides
    _refuse_other_dialects(left, right)
    parts = split(right, "|")
    if len(parts) > 2 or not all(parts):
        raise ClusterfxError(f"A formula has at most one bar, with terms on both sides: {SHAPE}.")
    treatment, covariates = first_term(parts[0])
    group: list[Token] = []
    if len(parts) == 2:
        group, after_group = first_term(parts[1])
        if not group:
            raise ClusterfxError(f"The group must come right after the bar: {SHAPE}.")
        covariates = covariates + after_group
    if not _is_atom(left):
        raise _outcome_error(left)
    if not _is_atom(treatment):
        raise _treatment_error(left, treatment, group)
    return Formula(left[0].text, treatment[0].text, group_atoms(group), spell(covariates))


def group_atoms(tokens: list[Token]) -> tuple[str, ...]:
    """The columns or expressions that make up a group term."""
    if not tokens or spell(tokens) == "1":
        return ()
    parts = split(tokens, ":")
    if not all(_is_atom(part) for part in parts):
        raise ClusterfxError(
            f"The group must be a column, or columns combined as a:b, not {show(spell(tokens))}. "
            "Put a name with spaces in backticks."
        )
    return tuple(part[0].text for part in parts)


def split_random_terms(tokens: list[Token]) -> tuple[list[Token], list[list[Token]]]:
    """The tokens without lme4's bracketed terms such as (1|g), and the insides of those."""
    fixed: list[Token] = []
    random = []
    for token in tokens:
        fixed.append(token)
        if token.text != ")" or token.depth > 0:
            continue
        start = _last_outer_bracket(fixed)
        inside = fixed[start + 1 : -1]
        if any(inner.text == "|" for inner in inside):
            random.append([replace(inner, depth=inner.depth - 1) for inner in inside])
            del fixed[start:]
            if fixed and fixed[-1].text == "+":
                fixed.pop()
    return fixed, random


def _last_outer_bracket(tokens: list[Token]) -> int:
    return max(i for i, token in enumerate(tokens) if token.text == "(" and token.depth == 0)


def interaction_error(outcome: str, treatment: str, group: str, term: str) -> ClusterfxError:
    call = f'cfx.fit("{_compose(outcome, treatment, group, "")}", data, design=...'
    names = [name for name in _ANY_INTERACTION.split(term) if name.isidentifier()]
    trait = next((name for name in names if name != treatment), "x")
    return ClusterfxError(
        f"The treatment {treatment!r} must stand alone, not in an interaction or a covariate such "
        f'as {term!r}. For effects by subgroup, write {call}, by="{trait}"). For slopes that '
        'differ by treatment, use adjust="interacted" (blocked) or outcome="..." (observational).'
    )


def _is_atom(tokens: list[Token]) -> bool:
    return len(tokens) == 1 and tokens[0].kind == "atom"


def _compose(outcome: str, treatment: str, group: str, covariates: str) -> str:
    text = f"{outcome} ~ {treatment}"
    if group:
        text += f" | {group}"
    if covariates.startswith("-"):
        text += f" {covariates}"
    elif covariates:
        text += f" + {covariates}"
    return text


def _outcome_error(left: list[Token]) -> ClusterfxError:
    text = spell(left)
    advice = f"For arithmetic write I({text}), and put a name with spaces in backticks."
    if any(token.text == "+" for token in left):
        advice = (
            f"I({text}) would be one outcome, a sum. For several, leave out any brackets around "
            "them, and give each one's arithmetic an I() of its own, as in y1 + I(y2 / 12). Put a "
            "name with spaces in backticks."
        )
    if any(_OF_FOLLOW_UP.match(token.text) for token in left):
        advice = (
            "A rate(), risk() or rmst() takes no arithmetic. To change its unit, use per= in "
            "effects(). The chance of no event is 1 less each mean of risk()."
        )
    return ClusterfxError(
        f"The outcome must be one column or expression, or several joined by +, not {show(text)}. "
        f"{advice}"
    )


def _treatment_error(left: list[Token], term: list[Token], group: list[Token]) -> ClusterfxError:
    if term and term[0].kind == "atom" and any(token.text in _INTERACTIONS for token in term):
        return interaction_error(spell(left), term[0].text, spell(group), spell(term))
    return ClusterfxError(
        f"The first term after ~ must be the treatment, not {show(spell(term))}: {SHAPE}. "
        "Put a name with spaces in backticks."
    )


def _refuse_other_dialects(left: list[Token], right: list[Token]) -> None:
    """Refuse inferference's `y | treat ~ x | group`, and lme4's `y ~ treat + (1 | group)`."""
    responses = [spell(part) for part in split(left, "|")]
    fixed, random = split_random_terms(right)
    parts = split(fixed, "|")
    grouping = spell(split(random[0], "|")[-1]) if random else "group"
    if len(responses) > 1:
        group = spell(parts[-1]) if len(parts) > 1 else grouping
        formula = _compose(responses[0], responses[1], group, spell(parts[0]))
        extra = ""
        if len(responses) > 2:
            extra = f', participation="{responses[2]}", randomization=...'
        raise ClusterfxError(
            f'This is a formula for R\'s inferference. Write cfx.fit("{formula}", data, '
            f'design="observational"{extra}), or use clusterfx.inferference.interference.'
        )
    if random:
        treatment, covariates = first_term(parts[0])
        formula = _compose(spell(left), spell(treatment), grouping, spell(covariates))
        raise ClusterfxError(
            f"({spell(random[0])}) is lme4's notation. Name the cluster after a bar instead: "
            f'cfx.fit("{formula}", data, design=...).'
        )
