"""R's logic inside a formula's calls.

In Python ``&`` and ``|`` bind tighter than comparisons, and the sum of two truth values is their
``or``. Here they mean what they do in R.
"""

from __future__ import annotations

import ast
from functools import reduce

_TESTS = ("both", "either", "negate", "isin", "between")


def rewrite_logic(call: str) -> str:
    """``call`` has ``and``, ``or`` and ``not`` for R's operators; they become element-wise."""
    braces = call.startswith("{")
    try:
        tree = ast.parse(call[1:-1].strip() if braces else call, mode="eval")
    except SyntaxError:
        return call  # formulaic reports it
    before = ast.dump(tree)
    tree = _ElementWise().visit(tree)
    if ast.dump(tree) == before:
        return call
    return f"I({ast.unparse(tree)})" if braces else ast.unparse(tree)


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _holds_test(node: ast.AST) -> bool:
    return any(
        isinstance(part, ast.Compare) or getattr(part, "id", getattr(part, "attr", "")) in _TESTS
        for part in ast.walk(node)
    )


class _ElementWise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        name = "both" if isinstance(node.op, ast.And) else "either"
        return reduce(lambda left, right: _call(name, left, right), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub) and _holds_test(node.operand):
            return ast.BinOp(ast.Constant(-1.0), ast.Mult(), node.operand)
        return _call("negate", node.operand) if isinstance(node.op, ast.Not | ast.Invert) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub) and _holds_test(node.left):
            node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        return node
