"""Parse `outcome ~ factors | subject` with formulaic, and edit it for remedies."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

lazy from formulaic.errors import FormulaicError
lazy from formulaic.parser.algos.tokenize import tokenize

from ..diagnostics import DesignError, ManualStep, Remedy, SetOption, combine_changes, format_levels
from ..options import AnalysisSpec
from ..options.types import thaw_value
lazy from .expansion import expand_terms

type Term = tuple[str, ...]
"""The factors of a main effect or an interaction, in formula order."""

EXAMPLE_FORMULA = '"score ~ group * time | subject"'

_MAX_FACTORS = 10
_FOLLOW_EXAMPLE = ManualStep(f"write it like {EXAMPLE_FORMULA}")
_NEST_IDS = ManualStep("end it in '| group:subject'", condition="the ids restart in each group")
_CATEGORICAL_CALL = re.compile(r"C\(\s*(?:`([^`]+)`|([\w.]+))\s*\)")
# '+ (1 | id)' or '+ Error(id/time)'; the group captures the subject's column.
_RANDOM_EFFECT = re.compile(r"(?:\+\s*)?(?:\([^()|]*\|+|Error\()\s*(`[^`]+`|[\w.]++)[^()]*\)+")
_ALIAS = re.compile(r"\bv\d+\b")


@dataclass(frozen=True)
class Response:
    """One outcome of a formula: a column, or an expression of columns."""

    text: str
    is_expression: bool = False


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's text and its parts. `factors` and `subject` are column names."""

    text: str
    outcomes: tuple[Response, ...]
    factors: tuple[str, ...]
    terms: tuple[Term, ...]
    subject: tuple[str, ...]

    @property
    def outcome_names(self) -> list[str]:
        return [response.text for response in self.outcomes]

    def find_parents(self) -> dict[str, tuple[str, ...]]:
        """Return the factors that each is nested in: it never occurs without them, but they do."""
        terms = {name: {term for term in self.terms if name in term} for name in self.factors}
        return {
            name: tuple(outer for outer in self.factors if terms[name] < terms[outer])
            for name in self.factors
        }


def quote_name(name: str) -> str:
    """Return a column name as a formula needs it: in backticks if it has spaces or symbols."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def parse_formula(formula: object) -> ParsedFormula:
    """Parse a formula, or raise "invalid-formula". The outcome and the subject are optional."""
    if not isinstance(formula, str):
        raise DesignError(
            code="invalid-formula",
            message=f"The formula must be text such as {EXAMPLE_FORMULA}; got a "
            f"{type(formula).__name__}. The formula comes first, and the data second.",
        )
    return _parse_text(formula.strip())


@lru_cache(maxsize=128)
def _parse_text(text: str) -> ParsedFormula:
    aliased, operands = _replace_operands(text)
    if aliased.count("~") != 1:
        raise _build_error(text, "must have exactly one '~'")
    left, _, right = aliased.partition("~")
    _reject_random_effects(text, right, operands)
    right, has_subject, subject = right.partition("|")
    if "|" in subject:
        raise _build_error(text, "has more than one '|'", _NEST_IDS)
    factors, terms = _parse_terms(text, right, operands)
    subject_aliases = [alias.strip() for alias in subject.split(":")] if has_subject else []
    if not all(alias in operands for alias in subject_aliases):
        raise _build_error(text, "must have only the subject's column after the '|'", _NEST_IDS)
    subject_names = _get_columns(subject_aliases, operands)
    return ParsedFormula(text, _parse_outcomes(text, left, operands), factors, terms, subject_names)


def _replace_operands(text: str) -> tuple[str, dict[str, Response]]:
    """Return the formula with an alias for each name or call, and the operand of each alias.

    formulaic would reformat an expression, which is its outcome's name, and would confuse a column
    named `1` with the intercept. In the aliased text, every '~' and '|' is an operator.
    """
    try:
        tokens = list(tokenize(text))
    except FormulaicError, SyntaxError:
        raise _build_syntax_error(text) from None
    aliases: dict[Response, str] = {}
    words = []
    for token in tokens:
        token_type, word = token.kind and token.kind.name, token.token
        if token_type == "PYTHON" and (call := _CATEGORICAL_CALL.fullmatch(word)):
            token_type, word = "NAME", call[1] or call[2]
        if token_type in ("NAME", "PYTHON") and word != ".":
            word = aliases.setdefault(Response(word, token_type == "PYTHON"), f"v{len(aliases)}")
        elif word.startswith(("'", '"')):
            raise _build_syntax_error(text)
        words.append(word)
    return " ".join(words), {alias: operand for operand, alias in aliases.items()}


def _build_error(text: str, problem: str, *remedies: Remedy) -> DesignError:
    return DesignError(
        code="invalid-formula",
        message=f"The formula {text!r} {problem}.",
        remedies=[_FOLLOW_EXAMPLE, *remedies],
    )


def _build_syntax_error(text: str) -> DesignError:
    quote = ManualStep(
        "put it in backticks, as in `pain score`", condition="a name has spaces or symbols"
    )
    return _build_error(text, "cannot be parsed", quote)


def _reject_random_effects(text: str, right: str, operands: dict[str, Response]) -> None:
    """Raise for the syntax of lme4 or aov, with the equivalent formula if there is one."""
    prefixes = (right[: match.start()] for match in re.finditer(r"\|", right))
    has_random_effect = any(prefix.count("(") > prefix.count(")") for prefix in prefixes)
    has_error_stratum = any(
        operand.is_expression and operand.text.startswith("Error(") for operand in operands.values()
    )
    if not (has_random_effect or has_error_stratum):
        return
    remedy: Remedy = ManualStep(f"name the subject after one '|', as in {EXAMPLE_FORMULA}")
    if term := _RANDOM_EFFECT.search(text):
        fixed_part = text.replace(term[0], "").strip()
        if "|" not in fixed_part and "Error(" not in fixed_part:
            corrected = f"{fixed_part} | {term[1]}"
            remedy = SetOption("formula", corrected, description="name the subject after one '|'")
    raise DesignError(
        code="invalid-formula",
        message=f"The formula {text!r} has a random effect or an error stratum, which these tests "
        "do not need.",
        remedies=[remedy],
    )


def _parse_outcomes(text: str, left: str, operands: dict[str, Response]) -> tuple[Response, ...]:
    aliases = [alias.strip() for alias in left.split("+")] if left.strip() else []
    if not all(alias in operands for alias in aliases):
        name, _, right = text.partition("~")
        name = name.strip()
        corrections = [(f"`{name}`", f"`{name}` is a column", "put it in backticks")]
        # Two adjacent names cannot be arithmetic.
        if not re.search(r"v\d+ v\d+", left):
            corrections.insert(0, (f"I({name})", "it is a calculation", "put it in I()"))
        raise DesignError(
            code="invalid-formula",
            message=f"The outcome {name!r} is neither a column name nor a call.",
            remedies=[
                SetOption("formula", f"{outcome} ~{right}", condition=condition, description=effect)
                for outcome, condition, effect in corrections
            ],
        )
    if len(set(aliases)) < len(aliases):
        raise DesignError(
            code="duplicate-outcome",
            message=f"The formula {text!r} names an outcome twice.",
            remedies=[ManualStep("name each outcome once")],
        )
    return tuple(operands[alias] for alias in aliases)


def _get_columns(aliases: Iterable[str], operands: dict[str, Response]) -> tuple[str, ...]:
    """Return the distinct columns of the aliases, none of which may be an expression."""
    selected = [operands[alias] for alias in dict.fromkeys(aliases)]
    for operand in selected:
        if operand.is_expression:
            raise DesignError(
                code="invalid-formula",
                message="A factor or the subject must be a column, alone or in C(); "
                f"got {operand.text!r}.",
                remedies=[
                    ManualStep("add it to the data as a column first"),
                    SetOption(
                        "order",
                        condition="it only orders the levels",
                        description="specify their order",
                    ),
                ],
            )
    return tuple(operand.text for operand in selected)


def _parse_terms(
    text: str, right: str, operands: dict[str, Response]
) -> tuple[tuple[str, ...], tuple[Term, ...]]:
    """Return the factors and the terms of the aliased right-hand side."""
    if "." in right.split():
        raise _build_error(text, "has a '.', but must name each factor")
    aliases = list(dict.fromkeys(_ALIAS.findall(right)))
    names = dict(zip(aliases, _get_columns(aliases, operands), strict=True))
    if len(names) > _MAX_FACTORS:
        raise DesignError(
            code="limit-exceeded",
            message=f"The formula has {len(names)} factors; the limit is {_MAX_FACTORS}.",
            remedies=[ManualStep(f"use at most {_MAX_FACTORS} factors")],
            fields={"limit": "factors"},
        )
    try:
        expanded = expand_terms(right.strip() or "1")
    except DesignError:
        raise
    except FormulaicError, SyntaxError, ValueError, TypeError, AttributeError:
        raise _build_syntax_error(text) from None
    named = (tuple(name for alias, name in names.items() if alias in term) for term in expanded)
    terms = tuple(dict.fromkeys(filter(None, named)))
    if not terms:
        raise _build_error(text, "has no factor to test")
    return tuple(name for name in names.values() if any(name in term for term in terms)), terms


@dataclass(frozen=True)
class CallEditor:
    """Edits a formula, together with the options that name the same columns."""

    formula: ParsedFormula
    spec: AnalysisSpec

    def get_names(self, option: str) -> tuple[str, ...]:
        """Return the entries of an option that names one column or several."""
        value = getattr(self.spec, option)
        return (value,) if isinstance(value, str) else value or ()

    def add_names(self, option: str, *names: str) -> SetOption:
        return SetOption(option, list(dict.fromkeys([*self.get_names(option), *names])))

    def remove_names(self, option: str, *names: str) -> SetOption:
        remaining = [name for name in self.get_names(option) if name not in names]
        return SetOption(option, remaining or None)

    def replace_outcome(self, text: str, name: str, description: str) -> SetOption:
        """Return the remedy that analyses the column `name` in place of the outcome `text`."""
        outcomes = [Response(name) if r.text == text else r for r in self.formula.outcomes]
        left = " + ".join(r.text if r.is_expression else quote_name(r.text) for r in outcomes)
        start = _mask_quoted_names(self.formula.text).rindex("~")
        return SetOption("formula", f"{left} {self.formula.text[start:]}", description=description)

    def add_factor(self, name: str) -> list[SetOption]:
        """Cross the formula's terms with another factor."""
        terms = self._split_sides()[1]
        if re.search(r"[-+/]", _mask_quoted_names(terms)):
            terms = f"({terms})"
        return [self._set_formula(f"{terms} * {quote_name(name)}")]

    def remove_factors(self, *names: str, crossed: bool = False) -> list[SetOption]:
        """Remove factors from every term; return no change if no factor would remain.

        With `crossed`, the remaining factors are fully crossed whatever their terms were.
        """
        remaining = {name: quote_name(name) for name in self.formula.factors if name not in names}
        if not remaining:
            return []
        changes = [self._substitute_factors(remaining, crossed=crossed)]
        for option in ("between", "within"):
            if set(names) & set(self.get_names(option)):
                changes.append(self.remove_names(option, *names))
        return changes + self._remove_orders(names)

    def replace_factor(self, name: str, parts: Sequence[str]) -> list[SetOption]:
        """Replace a factor with the crossing of `parts`, the last of which holds the visits."""
        texts = {other: quote_name(other) for other in self.formula.factors if other != name}
        crossing = " * ".join(map(quote_name, parts))
        is_crossed = len(self.formula.terms) == 2 ** len(self.formula.factors) - 1
        texts[name] = crossing if is_crossed else f"({crossing})"
        changes = [self._substitute_factors(texts)]
        if name in (within := self.get_names("within")):
            changes.append(SetOption("within", [parts[-1] if w == name else w for w in within]))
        return changes + self._remove_orders([name])

    def nest_factor(self, inner: str, outer: str) -> list[SetOption]:
        """Nest one factor in another, and cross both with the rest."""
        nested = f"{quote_name(outer)} / {quote_name(inner)}"
        others = [quote_name(name) for name in self.formula.factors if name not in (inner, outer)]
        return [self._set_formula(" * ".join([f"({nested})", *others]) if others else nested)]

    def nest_ids(self, name: str) -> list[SetOption]:
        """Declare that the ids restart at each level of a column."""
        changes = [self._set_formula(self._split_sides()[1], (name, *self.formula.subject))]
        if self.spec.subject is not None:
            changes.append(SetOption("subject", None))
        return changes

    def convert_continuous_factor(self, name: str, *, is_within: bool) -> Remedy:
        """Return the remedy for a measurement that the formula has as a factor."""
        if is_within:
            return ManualStep(
                "use the planned visit, or cut it into a few classes",
                condition=f"{name!r} is continuous, as the actual day of a visit is",
            )
        changes = self.remove_factors(name)
        if not changes:
            return ManualStep("cut it into a few classes", condition=f"{name!r} is continuous")
        return combine_changes(
            [*changes, self.add_names("covariates", name)],
            f"adjust for {name!r} as a covariate",
            condition=f"{name!r} is continuous, as age is",
        )

    def convert_strata_to_covariates(self, names: Sequence[str]) -> Remedy:
        """Return the remedy that adjusts for the columns of the strata as categories."""
        covariates = set(self.get_names("covariates"))
        added = [f"C({name})" for name in names if not {name, f"C({name})"} & covariates]
        return combine_changes(
            [SetOption("strata", None), self.add_names("covariates", *added)],
            f"adjust for {format_levels(names)} as categories instead",
        )

    def _substitute_factors(self, texts: Mapping[str, str], *, crossed: bool = False) -> SetOption:
        """Write the terms with each factor's text, and without the factors that have none."""
        reduced = (tuple(texts[f] for f in term if f in texts) for term in self.formula.terms)
        terms = [term for term in dict.fromkeys(reduced) if term]
        if crossed or len(terms) == 2 ** len(texts) - 1:
            return self._set_formula(" * ".join(texts.values()))
        return self._set_formula(" + ".join(map(":".join, terms)))

    def _remove_orders(self, names: Sequence[str]) -> list[SetOption]:
        orders = self.spec.order or {}
        remaining = {name: levels for name, levels in orders.items() if name not in names}
        if len(remaining) == len(orders):
            return []
        # A dict is merged into the current value, so the option must be cleared first.
        changes = [SetOption("order", None)]
        return [*changes, SetOption("order", thaw_value(remaining))] if remaining else changes

    def _set_formula(self, terms: str, subject: Sequence[str] = ()) -> SetOption:
        text = f"{self._split_sides()[0]} ~ {terms}"
        if subject := subject or self.formula.subject:
            text += f" | {':'.join(map(quote_name, subject))}"
        return SetOption("formula", text.strip())

    def _split_sides(self) -> tuple[str, str]:
        """Return the outcomes and the terms as the user wrote them."""
        text, masked = self.formula.text, _mask_quoted_names(self.formula.text)
        start = masked.rindex("~") + 1
        stop = start + len(masked[start:].partition("|")[0])
        return text[: start - 1].strip(), text[start:stop].strip()


def _mask_quoted_names(text: str) -> str:
    """Blank the names in backticks, which may contain any operator."""
    return re.sub(r"`[^`]*`", lambda match: "_" * len(match[0]), text)
