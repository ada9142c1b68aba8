"""An expression's outermost operation, compiled apart from the parts that it works on."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

from pymediate.design.formula.names import ANY_ALIAS

_CONTAINERS = (ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Starred, ast.Slice)
_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)
_WHOLE_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub)
_EQUALITIES = {ast.Eq: "_equal", ast.NotEq: "_unequal"}


@dataclass(frozen=True)
class Step:
    """``code`` reads its ``parts`` as ``_0``, ``_1``, ...; a call also ``_callee``, ``_extra``.

    ``callee`` is the text of a function that is not a column's method. ``arguments`` counts a
    call's positional arguments, and ``positional`` the parts before its keywords. ``==`` and ``!=``
    call ``_equal`` and ``_unequal``. ``node`` is the kind of operation, or of arithmetic.
    """

    code: CodeType
    parts: tuple[str, ...]
    operator: bool
    arithmetic: bool
    callee: str
    arguments: int
    keywords: Mapping[str | None, str]
    positional: int
    node: type[ast.AST]
    keeps_whole: bool


class _Parts(ast.NodeTransformer):
    def __init__(self) -> None:
        self.found: list[str] = []
        self.columns_only = False
        self._bound: frozenset[str] = frozenset()

    def visit(self, node: Any) -> Any:
        if isinstance(node, ast.Name):
            is_column = re.fullmatch(ANY_ALIAS, node.id) and node.id not in self._bound
            return self._name(node) if is_column else node
        if self.columns_only or not isinstance(node, ast.expr) or isinstance(node, _CONTAINERS):
            return self.generic_visit(node)
        return node if isinstance(node, ast.Constant) else self._name(node)

    def generic_visit(self, node: Any) -> Any:
        """The variable of a lambda or a comprehension hides a column of its name."""
        outer, loops = self._bound, getattr(node, "generators", [])
        if isinstance(node, ast.Lambda):
            self._bound |= {argument.arg for argument in node.args.args}
        elif loops:
            loops[0].iter = self.visit(loops[0].iter)
            targets = (name for loop in loops for name in ast.walk(loop.target))
            self._bound |= {name.id for name in targets if isinstance(name, ast.Name)}
        visited = super().generic_visit(node)
        self._bound = outer
        return visited

    def _name(self, node: ast.expr) -> ast.Name:
        self.found.append(ast.unparse(node))
        return ast.Name(f"_{len(self.found) - 1}", ast.Load())


@lru_cache(maxsize=4096)
def outermost(text: str) -> Step:
    node, parts = ast.parse(text, mode="eval").body, _Parts()
    callee, arguments, keywords = "", 0, dict[str | None, str]()
    if isinstance(node, ast.Call):
        arguments = len(node.args)
        keywords = {keyword.arg: ast.unparse(keyword.value) for keyword in node.keywords}
        if not re.search(ANY_ALIAS, ast.unparse(node.func)):
            callee, node.func = ast.unparse(node.func), ast.Name("_callee", ast.Load())
        elif isinstance(node.func, ast.Attribute):
            node.func.value = parts.visit(node.func.value)
        else:
            node.func = parts.visit(node.func)
        node.args = [parts.visit(argument) for argument in node.args]
        positional = len(parts.found)
        node.keywords = [parts.visit(keyword) for keyword in node.keywords]
        node.keywords.append(ast.keyword(None, ast.Name("_extra", ast.Load())))
    else:
        parts.columns_only = isinstance(node, _OWN_SCOPE)
        parts.generic_visit(node)
        positional = len(parts.found)
    arithmetic = isinstance(node, ast.BinOp | ast.UnaryOp) and not isinstance(
        node.op, ast.MatMult | ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert | ast.Not
    )
    operator = arithmetic or isinstance(node, ast.Compare)
    kind = type(getattr(node, "op", node))
    has_float = any(type(getattr(child, "value", 0)) is float for child in ast.walk(node))
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _EQUALITIES:
        name = ast.Name(_EQUALITIES[type(node.ops[0])], ast.Load())
        node = ast.Call(name, [node.left, *node.comparators], [])
    code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
    return Step(
        code,
        tuple(parts.found),
        operator,
        arithmetic,
        callee,
        arguments,
        keywords,
        positional,
        kind,
        kind in _WHOLE_ARITHMETIC and not has_float,
    )
