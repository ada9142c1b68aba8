"""R's ``%%``, ``%/%``, ``%in%`` and ``1:3`` inside a call.

They bind tighter than ``*`` and looser than a sign, as no operator of Python does.
"""

from __future__ import annotations

_RANGE = {":": "seq({}, {})"}
_SPECIAL = {"%%": "({} % {})", "%/%": "({} // {})", "%in%": "isin({}, {})"}
_LOOSER = {"*", "/", "//", "%", "@", "+", "-", "<", ">", "<=", ">=", "==", "!=", "=", ",", "~"}
_ENDS = {*_LOOSER, *_RANGE, *_SPECIAL, "and", "or", "not", "if", "else"}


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
