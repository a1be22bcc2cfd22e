"""The language's operations as integer opcodes, for the compiled loops that explore and simulate.

Importing this loads numba.
"""

import numpy as np

from mrp.numerics.compiled import inner

OPERATIONS = (
    *("add", "lt", "le", "eq", "ne", "if", "sub", "mul", "select", "index", "div"),
    *("min", "max", "floordiv", "mod", "pow", "abs", "exp", "log", "sqrt", "floor", "factorial", "comb"),
    *("sin", "cos"),
)
ADD, LT, LE, EQ, NE, IF, SUB, MUL, SELECT, _INDEX, _DIV = range(11)
_MIN, _MAX, _FLOORDIV, _MOD, _POW, _ABS, _EXP, _LOG, _SQRT, _FLOOR, _FACTORIAL, _COMB = range(11, 23)
_SIN, _COS = range(23, 25)
_LONGEST_PRODUCT = 1100  # factors, by which any product has overflowed


@inner
def rarer(op: int, x: float, y: float) -> float:
    """Apply one of the less common operations, from `index` on, which the compiled loops do not inline.

    The result is NaN where it is undefined.
    """
    if x != x or y != y:
        return np.nan
    if op == _INDEX:
        return x + y * (x < 0) if -y <= x < y and x == np.floor(x) else np.nan
    if op in (_DIV, _FLOORDIV, _MOD):
        return np.nan if y == 0 else x / y if op == _DIV else x // y if op == _FLOORDIV else x % y
    if op <= _POW:
        return min(x, y) if op == _MIN else max(x, y) if op == _MAX else x**y
    if op <= _LOG:
        return abs(x) if op == _ABS else np.exp(x) if op == _EXP else np.log(x)
    if op <= _FLOOR:
        return np.sqrt(x) if op == _SQRT else np.floor(x)
    if op >= _SIN:
        return np.sin(x) if op == _SIN else np.cos(x)
    if x < 0 or x != np.floor(x) or y != np.floor(y):
        return np.nan
    product = 1.0 * (0 <= y <= x)
    for k in range(1, int(min(x if op == _FACTORIAL else min(y, x - y), _LONGEST_PRODUCT)) + 1):
        product = product * k if op == _FACTORIAL else np.rint(product * (x + 1 - k) / k)
    return product
