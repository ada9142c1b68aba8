"""R's operators inside a formula's calls: ``%%``, ``%/%``, ``%in%``, ``1:3`` and its logic.

They bind tighter than ``*`` and looser than a sign, as no operator of Python does.

In Python ``&`` and ``|`` bind tighter than comparisons, and the sum of two truth values is their
``or``. Here they mean what they do in R.
"""

from __future__ import annotations

import ast
from functools import reduce

_RANGE = {":": "seq({}, {})"}
_SPECIAL = {"%%": "({} % {})", "%/%": "({} // {})", "%in%": "isin({}, {})"}
_LOOSER = {"*", "/", "//", "%", "@", "+", "-", "<", ">", "<=", ">=", "==", "!=", "=", ",", "~"}
_ENDS = {*_LOOSER, *_RANGE, *_SPECIAL, "and", "or", "not", "if", "else"}
_TESTS = ("both", "either", "negate", "isin", "between")


def rewrite_infix(tokens: list[str]) -> str:
    """Join the tokens of a call, whose brackets match, as Python."""
    levels: list[list[str]] = [[]]
    for token in tokens:
        if token in ("(", "[", "{"):
            levels.append([token])
        elif token in (")", "]", "}"):
            opening, *inner = levels.pop()
            # Elsewhere a colon is Python's: a slice, a dict or a lambda.
            if opening == "(" and "lambda" not in inner:
                inner = _apply(inner, _RANGE)
            levels[-1].append("".join([opening, *_apply(inner, _SPECIAL), token]))
        else:
            levels[-1].append(token)
    return "".join(levels[0])


def _apply(tokens: list[str], operators: dict[str, str]) -> list[str]:
    """Replace each operator and its operands by one token, from the left."""
    while places := [j for j, token in enumerate(tokens) if token in operators]:
        ends = [j for j in range(len(tokens)) if _ends_operand(tokens, j)]
        at = places[0]
        start = max((j + 1 for j in ends if j < at), default=0)
        stop = min((j for j in ends if j > at), default=len(tokens))
        left, right = "".join(tokens[start:at]), "".join(tokens[at + 1 : stop])
        tokens = [*tokens[:start], operators[tokens[at]].format(left, right), *tokens[stop:]]
    return tokens


def _ends_operand(tokens: list[str], j: int) -> bool:
    is_sign = tokens[j] in ("+", "-") and (j == 0 or tokens[j - 1].strip() in {*_ENDS, "**"})
    return tokens[j].strip() in _ENDS and not is_sign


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
