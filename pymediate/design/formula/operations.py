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
class Operation:
    """One operation, such as the ``+`` of ``log(x) + 1``, compiled to run on given inputs.

    ``parts`` are the texts of the inputs, which ``code`` reads as ``_0``, ``_1``, and so on. A call
    also reads its function as ``_callee`` and further keywords as ``_extra``; ``==`` and ``!=``
    call ``_equal`` and ``_unequal``.

    ``node`` is the kind of operation. It is an ``operator`` if it is ``arithmetic`` or a
    comparison, and it ``keeps_integers`` if integers give integers. Of a call, ``callee`` is the
    function's text (empty for a column's method), ``arguments`` counts the positional arguments,
    and ``positional`` counts the parts that come before the ``keywords``.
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
    keeps_integers: bool


class _PartExtractor(ast.NodeTransformer):
    """Replaces an operation's inputs by ``_0``, ``_1``, ..., and collects their ``texts``."""

    def __init__(self) -> None:
        self.texts: list[str] = []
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
        self.texts.append(ast.unparse(node))
        return ast.Name(f"_{len(self.texts) - 1}", ast.Load())


@lru_cache(maxsize=4096)
def outermost(text: str) -> Operation:
    """The operation of an expression that is carried out last."""
    node, parts = ast.parse(text, mode="eval").body, _PartExtractor()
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
        positional = len(parts.texts)
        node.keywords = [parts.visit(keyword) for keyword in node.keywords]
        node.keywords.append(ast.keyword(None, ast.Name("_extra", ast.Load())))
    else:
        parts.columns_only = isinstance(node, _OWN_SCOPE)
        parts.generic_visit(node)
        positional = len(parts.texts)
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
    return Operation(
        code,
        tuple(parts.texts),
        operator,
        arithmetic,
        callee,
        arguments,
        keywords,
        positional,
        kind,
        kind in _WHOLE_ARITHMETIC and not has_float,
    )
