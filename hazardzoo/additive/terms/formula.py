"""Reading a formula into ordinary Wilkinson terms and calls of the special ones."""

import ast
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import formulaic

from hazardzoo import limits
from hazardzoo.additive.terms.expression import FUNCTION_NAMES, Expression, restore_names
from hazardzoo.errors import FormulaError, listing, suggestion

_SMOOTH_OPTIONS = ("kind", "knots", "spacing", "scaled")
# Each special term's fewest and most arguments, and its options.
_SPECIALS: dict[str, tuple[int, int, tuple[str, ...]]] = {
    "baseline": (0, 0, _SMOOTH_OPTIONS),
    "s": (1, 1, ("by", "advances", *_SMOOTH_OPTIONS)),
    "tv": (1, 1, _SMOOTH_OPTIONS),
    "frailty": (0, 1, ("dist", "by", "slope", "correlated", *_SMOOTH_OPTIONS)),
    "damped": (1, 1, _SMOOTH_OPTIONS),
    "car": (1, 1, ("kind", "scaled")),
    "gp": (2, 2, ("kind",)),
    "surface": (2, 2, ("knots",)),
    "strata": (1, 9, ()),
    "offset": (1, 1, ()),
    "latent": (1, 1, ()),
}
# The column by which ``latent()`` finds each row's entry in its tensor.
POSITION = "row of the data"
_COLUMN_OPTIONS = ("by", "slope")
_COUNTLESS = 10**9
# What to write in place of other packages' functions.
_INSTEAD = {
    "cluster": "There is no robust variance by cluster: for rows that belong together, use "
    "frailty(g).",
    "Surv": "Give only what follows the '~'; the arguments `time` and `event` name the outcome.",
    "tt": "For an effect that varies over time, use tv(x).",
    **dict.fromkeys(
        ("factor", "as.factor", "relevel", "ordered"),
        "To use a column as a factor, write C(g), or C(g, ref='a') to choose the reference level.",
    ),
    **dict.fromkeys(
        ("pspline", "ns", "bs", "rcs", "cr", "sx", "poly"), "For a curved effect, use s(x)."
    ),
    **dict.fromkeys(
        ("frailty.gamma", "frailty.gaussian"),
        "Use frailty(g), which is normal on the log scale, or frailty(g, dist='gamma').",
    ),
}

# The two ranges hold accents and vowel signs, which \w leaves out.
_TOKEN = re.compile(
    r"""(?P<text>'[^']*'|"[^"]*")
    |`(?P<quoted>[^`]+)`
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
    |(?P<name>[^\W\d][\w.\u0300-\u036f\u0900-\u0eff]*)(?P<after>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Special:
    """A call such as ``s(x, by=w, knots=10)``.

    Attributes
    ----------
    depths
        For nested frailties, how many of the first `arguments` make each one's groups.
    """

    function: str
    arguments: tuple[Expression, ...] = ()
    column_options: Mapping[str, list[Expression]] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    depths: tuple[int, ...] = (1,)

    @property
    def by(self) -> Expression | None:
        return self.column_options.get("by", [None])[0]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.arguments, *(e for group in self.column_options.values() for e in group)]


@dataclass(frozen=True)
class Formula:
    """Ordinary terms, each a product of factors, and special terms."""

    linear: tuple[tuple[Expression, ...], ...]
    specials: tuple[Special, ...]

    def calls(self, function: str) -> list[Special]:
        return [special for special in self.specials if special.function == function]

    @property
    def expressions(self) -> list[Expression]:
        groups = (*self.linear, *(special.expressions for special in self.specials))
        return [expression for group in groups for expression in group]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for e in self.expressions for column in e.columns))


def parse(text: str) -> Formula:
    """Read a formula. Nothing in it is ever run as Python."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula must be text, not {type(text).__name__}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise FormulaError(f"A formula can have at most {limits.FORMULA_CHARACTERS:,} characters.")
    safe, names = _replace_names(text)
    safe = safe.strip().removeprefix("~").replace("^", "**")
    _reject_other_notations(text, re.sub(r"'[^']*'|\"[^\"]*\"", "''", safe))
    # Python has no a:b, so within these calls it is read as a @ b.
    safe = re.sub(r"(frailty|strata)\([\w\s:/,]*", lambda call: call[0].replace(":", "@"), safe)
    if _count_terms(safe) > limits.FORMULA_TERMS:
        raise FormulaError(
            f"The formula is too large to expand; the limit is {limits.FORMULA_TERMS:,} terms. "
            "Write out the "
            "interactions that matter, as a:b, or take all pairs with (a + b + c)**2."
        )
    try:
        parsed = formulaic.Formula(safe.strip() or "1", _ordering="none")
        trees = [
            [ast.parse(f.expr.strip(), mode="eval").body for f in term.factors] for term in parsed
        ]
    except (formulaic.errors.FormulaicError, SyntaxError, AttributeError, RecursionError) as error:
        reason = restore_names(str(error).splitlines()[0], names)
        raise FormulaError(
            f"Cannot read the formula {text!r}: {reason.rstrip('.')}. Terms are joined by +, and "
            "a name with spaces or signs goes in backticks, as `body mass`."
        ) from None
    if not any(isinstance(term[0], ast.Constant) and len(term) == 1 for term in trees):
        raise FormulaError(
            f"{text!r} removes the intercept, which is the baseline's level. Leave it in."
        )
    linear, specials = [], []
    for term in trees:
        calls = [tree for tree in term if _special_name(tree)]
        if calls and len(term) > 1:
            shown = restore_names(":".join(map(ast.unparse, term)), names)
            remedy = "For an effect of x in each level of g, add the ordinary term x:g."
            if "by" in _SPECIALS[str(_special_name(calls[0]))][2]:
                remedy = "Use its `by=` option."
            raise FormulaError(f"Cannot use {shown!r} in an interaction. {remedy}")
        if calls:
            specials.append(_special(calls[0], names))
        elif not isinstance(term[0], ast.Constant) or len(term) > 1:
            linear.append(tuple(Expression(tree, names) for tree in term))
    return Formula(tuple(linear), tuple(specials))


def _reject_other_notations(text: str, unquoted: str) -> None:
    if "~" in unquoted:
        raise FormulaError(f"{text!r}: give only what follows the '~'; arguments name the outcome.")
    if "%" in unquoted:
        raise FormulaError(f"{text!r}: formulas have no % operators. Write a %in% b as b:a.")
    if re.search(r"(?<![\w.])\.(?![\w.])", unquoted):
        raise FormulaError(
            f"{text!r}: '.' does not stand for all the other columns here. Name them, or build "
            "the formula from a list, as ' + '.join(names)."
        )
    if re.search(r"(?<!\w)\(\s*[01]\b[^()]*\|", unquoted) and "I(" not in unquoted:
        raise FormulaError(
            f"{text!r}: write a random intercept (1 | g) as frailty(g), and a random slope as "
            "frailty(g, slope=x)."
        )


def _count_terms(safe: str) -> int:
    """Bound the number of terms without expanding them: thirty factors joined by * make 2**30."""

    def count(tree: ast.expr) -> int:
        if not isinstance(tree, ast.BinOp):
            return 1
        left = count(tree.left)
        match tree.op, tree.right:
            case ast.Pow(), ast.Constant(int(power)) if power > 64:
                return _COUNTLESS
            case ast.Pow(), ast.Constant(int(power)):
                # formulaic visits every ordered choice, so that is what takes the time.
                distinct = sum(math.comb(left, k + 1) for k in range(min(power, left, 20)))
                return min(max(distinct, left**power // 20), _COUNTLESS)
            case ast.Mult(), _:
                return min((left + 1) * (count(tree.right) + 1) - 1, _COUNTLESS)
            case ast.MatMult(), _:
                return min(left * count(tree.right), _COUNTLESS)
        return left + count(tree.right)

    total = 0
    try:
        tree = ast.parse(safe.strip().replace(":", "@"), mode="eval").body
        # A long sum is a deep tree, so it is walked without recursion.
        while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
            total, tree = total + count(tree.right), tree.left
        return total + count(tree)
    except (RecursionError, MemoryError):
        return _COUNTLESS
    except (SyntaxError, ValueError):
        return 0  # formulaic has the better message.


def _replace_names(text: str) -> tuple[str, dict[str, str]]:
    """Give columns plain placeholders, so that `rec.s` and `lambda` parse."""
    placeholders: dict[str, str] = {}

    def replace(token: re.Match[str]) -> str:
        name = token["quoted"] or token["name"]
        if token["after"]:
            called, name = token["after"].endswith("("), name.removeprefix("np.")
            if called and name not in (*_SPECIALS, *FUNCTION_NAMES):
                known = _INSTEAD.get(name) or suggestion(name, [*_SPECIALS, *FUNCTION_NAMES])
                raise FormulaError(f"{text!r} calls {name}(), which formulas do not have. {known}")
            return name + token["after"].strip()
        if name is None or token["name"] in ("True", "False", "None"):
            return token[0]
        return placeholders.setdefault(name, f"v{len(placeholders)}_")

    safe = _TOKEN.sub(replace, " ".join(text.splitlines()))
    return safe, {placeholder: name for name, placeholder in placeholders.items()}


def _special_name(tree: ast.expr) -> str | None:
    match tree:
        case ast.Call(ast.Name(name)) if name in _SPECIALS:
            return name
    return None


def _special(call: Any, names: Mapping[str, str]) -> Special:
    function, shown = call.func.id, restore_names(ast.unparse(call), names).replace(" @ ", ":")
    fewest, most, allowed = _SPECIALS[function]
    if not fewest <= len(call.args) <= most:
        count = {
            (0, 0): "no column",
            (1, 1): "one column",
            (2, 2): "two columns",
            (0, 1): "at most one column",
        }
        raise FormulaError(
            f"{shown}: {function}() takes {count.get((fewest, most), 'columns')}; give options "
            "by name."
        )
    column_options, options = {}, {}
    for keyword in call.keywords:
        if keyword.arg not in allowed:
            raise FormulaError(
                f"{shown} has no option {keyword.arg!r}. Its options are: "
                f"{listing(allowed) or 'none'}."
            )
        if keyword.arg not in _COLUMN_OPTIONS:
            options[keyword.arg] = _literal(keyword.value, names, shown)
        elif ast.unparse(keyword.value) != "None":
            several = keyword.arg == "slope" and isinstance(keyword.value, ast.List | ast.Tuple)
            trees = keyword.value.elts if several else [keyword.value]
            column_options[keyword.arg] = [_column(tree, names) for tree in trees]
    arguments = list(call.args)
    depths: tuple[int, ...] = (1,)
    if function == "strata":
        arguments = [tree for argument in arguments for tree in _crossed(argument)]
    if function == "frailty" and arguments:
        arguments, depths = _nested(arguments[0])
    columns = tuple(_column(tree, names) for tree in arguments)
    if function == "latent":
        if not isinstance(arguments[0], ast.Name):
            raise FormulaError(f"{shown}: latent() takes a name. Do the arithmetic on the tensor.")
        columns += (Expression.of_column(POSITION),)
    return Special(function, columns, column_options, options, depths)


def _crossed(tree: ast.expr) -> list[ast.expr]:
    match tree:
        case ast.BinOp(left, ast.MatMult(), right):
            return [*_crossed(left), right]
    return [tree]


def _nested(tree: ast.expr) -> tuple[list[ast.expr], tuple[int, ...]]:
    """List the groups, outermost first: a/b has a frailty at each depth, and a:b only one."""
    match tree:
        case ast.BinOp(left, ast.Div() | ast.MatMult() as sign, right):
            outer, depths = _nested(left)
            kept = depths if isinstance(sign, ast.Div) else depths[:-1]
            return [*outer, right], (*kept, len(outer) + 1)
    return [tree], (1,)


def _column(tree: ast.expr, names: Mapping[str, str]) -> Expression:
    match tree:
        case ast.Constant(str(name)):
            return Expression.of_column(name)
    return Expression(tree, names)


def _literal(tree: ast.expr, names: Mapping[str, str], shown: str) -> Any:
    match tree:
        case ast.Name(name) if name in names:
            return names[name]
        case ast.BinOp(
            ast.Constant(int(a) | float(a)), ast.Div(), ast.Constant(int(b) | float(b))
        ) if b:
            return a / b
    try:
        return ast.literal_eval(tree)
    except (ValueError, TypeError):
        raise FormulaError(
            f"{shown}: an option must be a number, text or a list of numbers."
        ) from None
