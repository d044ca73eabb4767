"""From the text of an expression to its tree. Python's parser reads it, and nothing in it is ever run."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.expressions import tree
from vrpopt.simulator.expressions.columns import Rows, find_column
from vrpopt.simulator.expressions.evaluation import Value, evaluate_number
from vrpopt.simulator.expressions.tree import Node
from vrpopt.simulator.names import find_name, suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 200  # Each level takes a few of the interpreter's 1000 frames.
MAX_OPERATIONS = 20_000  # Definitions that each use the last one twice would double this at every line.

# The fewest and the most arguments of each function.
_FUNCTIONS = {
    **dict.fromkeys((*tree.FUNCTIONS_OF_ONE, *tree.AGGREGATES), (1, 1)),
    **dict.fromkeys(("min", "max"), (1, MAX_LENGTH)),
    **{"log": (1, 2), "atan2": (2, 2), "hypot": (2, MAX_LENGTH), "interp": (3, 3)},
}
_CONSTANTS = {"pi": math.pi}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "**"}
_TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "×": "*"})
_WORD = r"[^\W\d][\w\u0300-\u036f]*"
_NAME = re.compile(
    rf"(?:`(?P<quoted>[^`]+)`|(?<![\w.])(?P<plain>{_WORD})(?P<call>\s*\()?)"
    rf"(?:(?<!\()\.(?P<column>{_WORD}|`[^`]+`))?"
)


@dataclass(frozen=True)
class Scope:
    """What the names in an expression may stand for. With `is_open`, any other name is a number too."""

    numbers: Collection[str] = ()
    vectors: Collection[str] = ()
    definitions: Mapping[str, Expression] = field(default_factory=dict)
    is_open: bool = False
    catalogues: Mapping[str, Rows] = field(default_factory=dict)  # of the numbers that are choices
    wanted_as_vectors: set[str] = field(default_factory=set)  # the names of numbers used in place of one

    def require_vector(self, node: Node, subject: str) -> None:
        if not node.is_vector:
            self.wanted_as_vectors.update(node.names())
            raise ValueError(f"{subject} a vector, such as an output that is read by `column`")

    @property
    def names(self) -> list[str]:
        return [*self.numbers, *self.vectors, *self.definitions]


class Expression:
    """Arithmetic over the names of a scope. Raises ValueError for all else.

    Attributes:
        tree: With each definition written out.
        names: The variables and outputs that it needs.
    """

    def __init__(self, source: str, scope: Scope) -> None:
        if len(source) > MAX_LENGTH:
            raise ValueError(f"the expression is longer than the limit of {MAX_LENGTH} characters")
        self.source = source.strip()
        parser = _Parser(self.source, scope)
        self.tree, self._canonical = parser.parse()
        self.names = self.tree.names()

    def __call__(self, values: Mapping[str, Value]) -> float:
        """Raises ArithmeticError or ValueError where it is undefined."""
        return evaluate_number(self.tree, values)

    def canonical(self) -> str:
        """The same text for all ways of spacing and bracketing one expression."""
        return self._canonical


class _Parser:
    def __init__(self, source: str, scope: Scope) -> None:
        self._source, self._scope, self._known = source, scope, scope.names
        self._aliased: list[str] = []
        self._columns: dict[str, Node] = {}

    def parse(self) -> tuple[Node, str]:
        # Names are replaced by v0, v1, ..., since Python's grammar would refuse a variable called "lambda".
        plain = _NAME.sub(self._alias, self._source).translate(_TYPOGRAPHY)
        try:
            if "#" in plain:  # Python would drop the rest as a comment.
                raise SyntaxError
            with warnings.catch_warnings(action="ignore"):
                syntax = ast.parse(" ".join(plain.split()), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(
                f"cannot read {excerpt(self._source)!r} as arithmetic. "
                "Look for a missing operator or bracket."
            ) from None
        root = self._node(syntax, depth=0)
        _check_size(root)
        return root, re.sub(r"\bv(\d+)", lambda alias: self._aliased[int(alias[1])], ast.unparse(syntax))

    def _alias(self, match: re.Match[str]) -> str:
        typed = match["quoted"] or match["plain"]
        if match["call"]:
            if function := find_name(typed, _FUNCTIONS):
                return function + "("
            raise ValueError(f"there is no function {typed!r}. {suggest(typed, _FUNCTIONS)}")
        if typed in _CONSTANTS and typed not in self._known and not match["column"]:
            return f"({_CONSTANTS[typed]!r})"
        name = typed if self._scope.is_open else find_name(typed, self._known)
        if name is None:
            raise ValueError(f"{typed!r} is neither a variable nor an output. {suggest(typed, self._known)}")
        if match["column"] or name in self._scope.catalogues:
            name = self._column(name, match["column"])
        if name not in self._aliased:
            self._aliased.append(name)
        return f" v{self._aliased.index(name)} "

    def _column(self, variable: str, typed: str | None) -> str:
        if (rows := self._scope.catalogues.get(variable)) is None:
            raise ValueError(
                f"{variable} has no `choices`, and so no column {typed}. A name with a dot needs backticks."
            )
        if typed is None:
            raise ValueError(f"{variable} is a choice, not a number. Use a column, as in {variable}.price.")
        column = find_column(variable, rows, typed.strip("`"))
        if isinstance(column.cells[0], str):
            raise ValueError(f"{column} is a column of text, not of numbers")
        name = f"`{variable}`.`{column.heading}`" if str(column) in self._known else str(column)
        self._columns[name] = Node("column", (tree.name(variable),), column)
        return name

    def _node(self, syntax: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise _too_deep()
        depth += 1
        match syntax:
            case ast.Constant(value=int(value) | float(value)) if not isinstance(value, bool):
                return tree.number(float(str(value)))  # As text, a huge integer becomes infinite.
            case ast.Name(id=alias) if re.fullmatch(r"v\d+", alias):
                name = self._aliased[int(alias[1:])]
                if name in self._columns:
                    return self._columns[name]
                defined = self._scope.definitions.get(name)
                return defined.tree if defined else tree.name(name, name in self._scope.vectors)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self._node(operand, depth)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return tree.apply("negative", self._node(operand, depth))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return tree.apply(_OPERATORS[type(op)], self._node(left, depth), self._node(right, depth))
            case ast.Call(func=ast.Name(id=function), args=args, keywords=[]) if function in _FUNCTIONS:
                return _call(function, [self._node(arg, depth) for arg in args], self._scope)
            case ast.Subscript(value=vector, slice=index):
                self._scope.require_vector(whole := self._node(vector, depth), "[ ] can follow only")
                return _subscript(whole, index)
        raise ValueError(
            f"{excerpt(self._source)!r} has more than numbers, names, functions, [ ] and + - * / % **"
        )


def _call(function: str, args: list[Node], scope: Scope) -> Node:
    fewest, most = _FUNCTIONS[function]
    if not fewest <= len(args) <= most:
        raise ValueError(f"{function}() cannot take {len(args)} arguments")
    if function == "interp":
        for arg in args[1:]:
            scope.require_vector(arg, "in interp(place, along, values), each of the last two must be")
        if args[0].is_vector:
            raise ValueError("in interp(place, along, values), the place must be one number")
        return Node(function, tuple(args))
    if function in tree.AGGREGATES and len(args) == 1:
        scope.require_vector(args[0], f"{function}() of one argument needs")
        return Node(function, tuple(args))
    if function == "log" and len(args) == 2:
        return tree.apply("/", *(tree.apply("log", arg) for arg in args))
    return tree.apply({"max": "maximum", "min": "minimum"}.get(function, function), *args)


def _subscript(vector: Node, index: ast.expr) -> Node:
    if isinstance(index, ast.Slice) and index.step is None:
        ends = tuple(end and _whole_number(end) for end in (index.lower, index.upper))
        return Node("slice", (vector,), ends, is_vector=True)
    return Node("entry", (vector,), _whole_number(index))


def _whole_number(syntax: ast.expr) -> int:
    match syntax:
        case ast.Constant(value=int(value)):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(value))):
            return -value
    raise ValueError("an entry is written as v[0] or v[-1], and a slice as v[2:10], with whole numbers")


def _check_size(root: Node) -> None:
    level, count = [root], 0
    for _ in range(MAX_DEPTH + 1):
        if (count := count + len(level)) > MAX_OPERATIONS:
            raise ValueError(
                f"with its definitions written out, it has more than {MAX_OPERATIONS} operations"
            )
        level = [arg for node in level for arg in node.args]
    if level:
        raise _too_deep()


def _too_deep() -> ValueError:
    return ValueError(f"the expression is nested deeper than the limit of {MAX_DEPTH} operations")
