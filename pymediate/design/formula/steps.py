"""An expression's outermost operation, compiled apart from the parts that it works on."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

from pymediate.design.formula.names import ALIAS

_CONTAINERS = (ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Starred, ast.Slice)
_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)


@dataclass(frozen=True)
class Step:
    """``code`` reads its ``parts`` as ``_0``, ``_1``, ...; a call also ``_callee``, ``_extra``.

    ``callee`` is the text of a function that is not a column's method. ``arguments`` counts a
    call's positional arguments.
    """

    code: CodeType
    parts: tuple[str, ...]
    operator: bool
    arithmetic: bool
    callee: str
    arguments: int
    keywords: tuple[str | None, ...]


class _Parts(ast.NodeTransformer):
    def __init__(self) -> None:
        self.found: list[str] = []
        self.columns_only = False

    def visit(self, node: Any) -> Any:
        if isinstance(node, ast.Name):
            return self._name(node) if re.fullmatch(ALIAS, node.id) else node
        if self.columns_only or not isinstance(node, ast.expr) or isinstance(node, _CONTAINERS):
            return self.generic_visit(node)
        return node if isinstance(node, ast.Constant) else self._name(node)

    def _name(self, node: ast.expr) -> ast.Name:
        self.found.append(ast.unparse(node))
        return ast.Name(f"_{len(self.found) - 1}", ast.Load())


@lru_cache(maxsize=4096)
def outermost(text: str) -> Step:
    node, parts = ast.parse(text, mode="eval").body, _Parts()
    callee, arguments, keywords = "", 0, tuple[str | None, ...]()
    if isinstance(node, ast.Call):
        arguments, keywords = len(node.args), tuple(keyword.arg for keyword in node.keywords)
        if not re.search(ALIAS, ast.unparse(node.func)):
            callee, node.func = ast.unparse(node.func), ast.Name("_callee", ast.Load())
        elif isinstance(node.func, ast.Attribute):
            node.func.value = parts.visit(node.func.value)
        else:
            node.func = parts.visit(node.func)
        node.args = [parts.visit(argument) for argument in node.args]
        node.keywords = [parts.visit(keyword) for keyword in node.keywords]
        node.keywords.append(ast.keyword(None, ast.Name("_extra", ast.Load())))
    else:
        parts.columns_only = isinstance(node, _OWN_SCOPE)
        parts.generic_visit(node)
    arithmetic = isinstance(node, ast.BinOp | ast.UnaryOp) and not isinstance(
        node.op, ast.MatMult | ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert | ast.Not
    )
    operator = arithmetic or isinstance(node, ast.Compare)
    code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
    return Step(code, tuple(parts.found), operator, arithmetic, callee, arguments, keywords)
