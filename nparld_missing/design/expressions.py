"""Outcomes that are expressions of columns, such as I(post - pre).

Whitelisted arithmetic is evaluated node by node, in floating point, and runs no code. Any other
expression, such as I(y.clip(0, 5)), runs as Python. That is for a user's own formula:
`check_arithmetic` rejects it in a formula from a file or from the web app.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import DesignError, Diagnostic, ManualStep, Remedy, SetOption, format_list
from ..preprocessing.columns import is_ordered_categorical, normalize_unicode
from ..preprocessing.metadata import convert_to_codes
from ..preprocessing.missing_codes import check_missing_codes
from ..preprocessing.numbers import build_detection_limit_error, is_mostly_numeric, parse_numbers
from .columns import Columns
from .formula import parse_formula
from .rounding import BoundedValue, apply_operation

type ColumnGetter = Callable[[str], pd.Series]

_LOG_BASES = frozendict(log=math.e, log2=2.0, log10=10.0)
_NUMPY_NAMES = ("abs", "round", "exp", "log", "log2", "log10", "log1p", "sqrt")
_FUNCTIONS = {"I": lambda values: values} | {name: getattr(np, name) for name in _NUMPY_NAMES}
_UNARY_FUNCTIONS = _FUNCTIONS | {f"np.{name}": getattr(np, name) for name in _NUMPY_NAMES}
_BINARY_FUNCTIONS = {"np.minimum": np.minimum, "np.maximum": np.maximum}
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# `y.values` and `y.dt.days` are attributes of y unless a column has that whole name. Only the data
# can tell, so such a column needs backticks. Any other dotted name is a column or an error.
_SERIES_ATTRIBUTES = frozenset(("array", "cat", "dt", "index", "size", "T", "values"))
_ALIAS_PREFIX = "_quoted"
_MAX_ROUNDING_DIGITS = 20
# This allows a sum of about 200 columns, and keeps every recursion within Python's limit.
_MAX_DEPTH = 200
_MAX_FORMULA_LENGTH = 20_000
_MAX_QUOTED_LENGTH = 80
_ADD_COLUMN = ManualStep("add the result to the data as a column, and name that column")


def check_arithmetic(formula: str) -> None:
    """Raise unless the formula's outcomes are whitelisted arithmetic. It needs no data."""
    if len(formula) > _MAX_FORMULA_LENGTH:
        raise DesignError(
            code="limit-exceeded",
            message=f"The formula is longer than {_MAX_FORMULA_LENGTH:,} characters.",
            remedies=[ManualStep("shorten it")],
            fields={"limit": "formula-length"},
        )
    for response in parse_formula(formula).outcomes:
        if response.is_expression:
            _check_expression(response.text, formula)


def _check_expression(text: str, formula: str) -> None:
    try:
        tree, quoted_names = _parse_expression(text)
    except SyntaxError, ValueError, RecursionError, MemoryError:
        tree, quoted_names = None, {}
    if tree is None or _measure_depth(tree.body) > _MAX_DEPTH:
        raise DesignError(
            code="unsafe-expression",
            message=f"The outcome {_truncate(text)!r} is not valid arithmetic, or is too long.",
            remedies=[_ADD_COLUMN],
        )
    node = _find_disallowed_node(tree.body)
    if node is None:
        try:
            _evaluate(tree.body, {})
        except OverflowError:
            raise _build_overflow_error(text) from None
        return
    try:
        source = ast.unparse(node)
    except ValueError, RecursionError:
        source = text
    source = re.sub(rf"{_ALIAS_PREFIX}\d+", lambda match: f"`{quoted_names.get(match[0])}`", source)
    remedies: list[Remedy] = [_ADD_COLUMN]
    if isinstance(node, ast.Attribute) and re.fullmatch(r"\w+(\.\w+)+", source):
        corrected = re.sub(rf"(?<![\w.`]){re.escape(source)}(?![\w.`])", f"`{source}`", formula)
        condition = f"{source!r} is the name of a column"
        quote = SetOption("formula", corrected, condition=condition, description="use backticks")
        remedies.insert(0, quote)
    raise DesignError(
        code="unsafe-expression",
        message=f"The outcome {_truncate(text)!r} contains {_truncate(source)!r}. In a saved "
        "analysis, an outcome may contain only columns, numbers, arithmetic and the functions "
        f"{format_list([*_FUNCTIONS, *_BINARY_FUNCTIONS], 20)}.",
        remedies=remedies,
    )


def find_log_base(text: str) -> float:
    """Return the base of an expression such as "log2(x)" or "np.log(x + 1)"; NaN for any other."""
    node = _parse_expression(text)[0].body
    name = _get_dotted_name(node.func) if isinstance(node, ast.Call) else ""
    return _LOG_BASES.get(name.rpartition(".")[2], np.nan)


def _build_overflow_error(text: str) -> DesignError:
    return DesignError(
        code="expression-overflow",
        message=f"The outcome {_truncate(text)!r} contains a number that is too large or "
        f"undefined.",
        remedies=[ManualStep("correct the expression")],
    )


def _truncate(text: str) -> str:
    return text if len(text) <= _MAX_QUOTED_LENGTH else f"{text[:_MAX_QUOTED_LENGTH]}…"


def _parse_expression(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """Return the syntax tree with an alias for each name in backticks, and each alias's name."""
    aliases: dict[str, str] = {}

    def substitute_alias(match: re.Match[str]) -> str:
        return f" {aliases.setdefault(match[1], f'{_ALIAS_PREFIX}{len(aliases)}')} "

    source = re.sub(r"`([^`]+)`", substitute_alias, text).strip()
    tree = ast.parse(source, mode="eval")
    # Python normalises identifiers to NFKC, which turns the column nº into no.
    for node in () if source.isascii() else ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = str(ast.get_source_segment(source, node))
        elif isinstance(node, ast.Attribute):
            node.attr = str(ast.get_source_segment(source, node)).rpartition(".")[2].strip()
    return tree, {alias: name for name, alias in aliases.items()}


def _measure_depth(root: ast.expr) -> int:
    depth, nodes = 0, [root]
    while nodes:
        depth += 1
        children = (child for node in nodes for child in ast.iter_child_nodes(node))
        nodes = [child for child in children if isinstance(child, ast.expr)]
    return depth


def _find_disallowed_node(node: ast.expr) -> ast.expr | None:
    operands = _get_operands(node)
    if operands is None:
        return node
    return next(filter(None, map(_find_disallowed_node, operands)), None)


def _get_operands(node: ast.expr) -> list[ast.expr] | None:
    """Return the operands of a whitelisted node, and None for any other. This is the whitelist."""
    match node:
        case ast.Name() | ast.Constant(value=int() | float()):
            return []
        case ast.Attribute() if _is_dotted_column(node):
            return []
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str())], keywords=[]):
            return []
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return [operand]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return [left, right]
        case ast.Call(func=function, args=arguments, keywords=[]):
            allowed = _UNARY_FUNCTIONS if len(arguments) == 1 else _BINARY_FUNCTIONS
            if len(arguments) in (1, 2) and _get_dotted_name(function) in allowed:
                return arguments
            if _get_rounding_digits(node) is not None:
                return arguments[:1]
    return None


def _get_dotted_name(node: ast.expr) -> str:
    """Return a name such as "np.log"; empty for any other node."""
    attributes: list[str] = []
    while isinstance(node, ast.Attribute):
        attributes.insert(0, node.attr)
        node = node.value
    return ".".join([node.id, *attributes]) if isinstance(node, ast.Name) else ""


def _is_dotted_column(node: ast.Attribute) -> bool:
    root, *attributes = _get_dotted_name(node).split(".")
    if root in ("", "np") or root.startswith(_ALIAS_PREFIX):
        return False
    return not any(name in _SERIES_ATTRIBUTES or name.startswith("_") for name in attributes)


def _get_rounding_digits(call: ast.Call) -> int | None:
    """Return the 2 of round(y, 2). It must be a small literal, as the run time grows with it."""
    if _get_dotted_name(call.func) not in ("round", "np.round"):
        return None
    match call.args:
        case [_, ast.Constant(value=int(digits))] if digits <= _MAX_ROUNDING_DIGITS:
            return digits
        case [_, ast.UnaryOp(ast.USub(), ast.Constant(value=int(digits)))]:
            return -digits if digits <= _MAX_ROUNDING_DIGITS else None
    return None


def _evaluate(node: ast.expr, variables: Mapping[str, pd.Series]) -> BoundedValue | None:
    """Evaluate whitelisted arithmetic; None if it needs a column that is not in `variables`.

    A constant that is not finite raises OverflowError, so 9**9**9 fails without data too.
    """
    operands = _get_operands(node)
    if not operands and not isinstance(node, ast.Constant):
        column = variables.get(_get_dotted_name(node))
        return None if column is None else BoundedValue.from_input(column)
    values = list(filter(None, [_evaluate(operand, variables) for operand in operands or []]))
    if len(values) < len(operands or []):
        return None
    with np.errstate(all="ignore"):
        result = apply_operation(
            partial(_apply_node, node), values, is_continuous=not _is_step_function(node)
        )
    if isinstance(result.value, np.floating) and not np.isfinite(result.value):
        raise OverflowError
    return result


def _is_step_function(node: ast.expr) -> bool:
    if isinstance(node, ast.Call):
        return _get_dotted_name(node.func) in ("round", "np.round")
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv)


def _apply_node(node: ast.expr, values: list[Any]) -> Any:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            # A power of Python's unbounded integers can exhaust the memory.
            return np.float64(float(number))
        case ast.UnaryOp(op=op) | ast.BinOp(op=op):
            # So can text, which * repeats and % formats.
            is_numeric = all(value.dtype.kind in "fm" for value in values)
            if is_numeric or not isinstance(op, ast.Mult | ast.Mod | ast.Pow):
                return _OPERATORS[type(op)](*values)
        case ast.Call(func=function):
            if (digits := _get_rounding_digits(node)) is not None:
                return np.round(values[0], digits)
            return (_UNARY_FUNCTIONS | _BINARY_FUNCTIONS)[_get_dotted_name(function)](*values)
    raise TypeError("The operands must be numbers.")


def evaluate_expression(
    text: str, columns: Columns, get_column: ColumnGetter
) -> tuple[pd.Series, list[Diagnostic]]:
    """Return an expression's value in each row; it is missing wherever one of its inputs is."""
    evaluator = _Evaluator(columns, get_column)
    try:
        result = evaluator.evaluate(text)
    except DesignError:
        raise
    except OverflowError:
        raise _build_overflow_error(text) from None
    except Exception:
        # The user's own expression can raise anything.
        raise evaluator.conversion_error or DesignError(
            code="invalid-expression",
            message=f"The outcome {text!r} cannot be computed. It must give one number per row, "
            "from numeric columns.",
            remedies=[ManualStep("correct the expression"), _ADD_COLUMN],
            fields={"expression": text},
        ) from None
    is_missing = np.zeros(len(result), dtype=bool)
    for column in evaluator.variables.values():
        is_missing |= column.isna().to_numpy()
    if undefined_rows := columns.rows[result.isna().to_numpy() & ~is_missing].tolist():
        raise DesignError(
            code="undefined-expression-value",
            message=f"The outcome {text!r} is undefined in rows {format_list(undefined_rows)}, "
            "although they have values.",
            remedies=[ManualStep("change the expression"), ManualStep("make those values missing")],
            fields={"expression": text, "rows": undefined_rows},
        )
    return result.mask(is_missing), list(dict.fromkeys(evaluator.diagnostics))


class _Evaluator(ast.NodeTransformer):
    """Replaces each column of an expression with a variable that holds it, and evaluates that.

    A column is converted to numbers, except where the expression refers to its labels or methods.
    `conversion_error` says why a conversion failed, in case the expression needs numbers.
    """

    def __init__(self, columns: Columns, get_column: ColumnGetter) -> None:
        self.variables: dict[str, pd.Series] = {}
        self.diagnostics: list[Diagnostic] = []
        self.conversion_error: DesignError | None = None
        self._columns, self._get_column = columns, get_column
        self._variable_names: dict[tuple[str, bool], str] = {}
        self._quoted_names: dict[str, str] = {}
        self._terms: dict[str, pd.Series] = {}
        self._is_arithmetic = self._keeps_labels = False

    def evaluate(self, text: str) -> pd.Series:
        tree, self._quoted_names = _parse_expression(text)
        is_shallow = _measure_depth(tree.body) <= _MAX_DEPTH
        self._is_arithmetic = is_shallow and _find_disallowed_node(tree.body) is None
        tree = ast.fix_missing_locations(self.visit(tree))
        if self._is_arithmetic:
            result: Any = getattr(_evaluate(tree.body, self.variables), "value", None)
        else:
            scope = {"__builtins__": {}, "np": np, **_FUNCTIONS, **self.variables, **self._terms}
            with np.errstate(all="ignore"):
                result = eval(compile(tree, "<formula>", "eval"), scope)
        if np.shape(result) != (len(self._columns.rows),):
            raise ValueError("An outcome must have one value per row.")
        result = pd.Series(result).reset_index(drop=True)
        if self.conversion_error and pd.api.types.infer_dtype(result).startswith(("str", "mixed")):
            raise self.conversion_error
        return result

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        # In `post - pre >= 0.3` too, the arithmetic must be free of rounding error.
        is_term = not self._is_arithmetic and _is_plain_arithmetic(node)
        self._is_arithmetic |= is_term
        self.generic_visit(node)
        if not is_term:
            return node
        self._is_arithmetic = False
        names = [child.id for child in ast.walk(node) if isinstance(child, ast.Name)]
        dtypes = {self.variables[name].dtype.kind for name in names if name in self.variables}
        if dtypes != {"f"} or (term := _evaluate(node, self.variables)) is None:
            return node
        self._terms[name := f"_term{len(self._terms)}"] = term.value
        return ast.Name(name, ast.Load())

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        # In `grade >= "mild"`, the labels are compared and not their codes.
        keeps_labels = any(map(_is_text_literal, [node.left, *node.comparators]))
        return self._visit_children(node, keeps_labels=keeps_labels)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if not isinstance(function, ast.Name):
            function = function if self._is_arithmetic else self.visit(function)
        elif function.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._bind_column(str(node.args[0].value))
        elif function.id not in _FUNCTIONS:
            allowed = ManualStep(f"use one of {', '.join(_FUNCTIONS)} or a function of np")
            raise DesignError(
                code="unsafe-expression",
                message=f"An outcome cannot call {function.id}().",
                remedies=[allowed, _ADD_COLUMN],
                fields={"function": function.id},
            )
        # The function is no column, so it is hidden while the arguments are visited.
        node.func = ast.Constant(None)
        self._visit_children(node, keeps_labels=any(map(_is_text_literal, node.args)))
        node.func = function
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = ast.unparse(node)
        if self._is_arithmetic or name in self._columns:
            return self._bind_column(name)
        return node if name.startswith("np.") else self._visit_children(node, keeps_labels=True)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._bind_column(self._quoted_names.get(node.id, node.id))

    def _visit_children(self, node: ast.AST, *, keeps_labels: bool) -> ast.AST:
        previous = self._keeps_labels
        self._keeps_labels |= keeps_labels
        node = self.generic_visit(node)
        self._keeps_labels = previous
        return node

    def _bind_column(self, name: str) -> ast.AST:
        name = name if name in self._columns else normalize_unicode(name)
        key = name, self._keeps_labels
        if key not in self._variable_names:
            column = self._get_column(name)
            self.diagnostics += check_missing_codes(column, name)
            # Integers always become floats, as unsigned and narrow ones wrap around.
            if column.dtype.kind in "biuf" or not self._keeps_labels:
                column = self._convert_to_numbers(column, name)
            self._variable_names[key] = f"_column{len(self.variables)}"
            self.variables[self._variable_names[key]] = column.reset_index(drop=True)
        return ast.Name(self._variable_names[key], ast.Load())

    def _convert_to_numbers(self, column: pd.Series, name: str) -> pd.Series:
        """Return a column as floats, or unchanged if it does not hold numbers."""
        if (codes := convert_to_codes(column)) is not None:
            return codes
        is_text = column.dtype.kind in "OU" and not is_ordered_categorical(column)
        try:
            if column.dtype.kind not in "biuf" and not (
                is_text and is_mostly_numeric(column, name)
            ):
                return column
            numbers = parse_numbers(column, name)
            if numbers.limits:
                remedy = ManualStep("rank the column itself, as the outcome")
                consequence = "nothing can be computed from it"
                raise build_detection_limit_error(name, numbers.limits, consequence, [remedy])
        except DesignError as error:
            self.conversion_error = error
            return column
        self.diagnostics += numbers.diagnostics
        return pd.Series(numbers.values)


def _is_plain_arithmetic(node: ast.expr) -> bool:
    """Return whether it is whitelisted, without a dotted name that may be an attribute."""
    if _measure_depth(node) > _MAX_DEPTH or _find_disallowed_node(node) is not None:
        return False
    attributes = (child for child in ast.walk(node) if isinstance(child, ast.Attribute))
    return not any(map(_is_dotted_column, attributes))


def _is_text_literal(node: ast.AST) -> bool:
    if isinstance(node, ast.List | ast.Tuple):
        return any(map(_is_text_literal, node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)
