"""Records Pyomo expressions on tapes. This is the hot loop for large models."""

from collections.abc import Hashable, Set
from typing import Any

from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types, native_types
from pyomo.core import value
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.numvalue import NonNumericValue

from pyomo_share.decompose.external_call import ExternalCall
from pyomo_share.decompose.tape import CASADI, NAMED, NUMBER, VARIABLE, Operation, Reuse, Tape
from pyomo_share.errors import ShareError

# How the loop treats a node, decided once for each class.
_VARIABLE, _NUMBER, _PRODUCT, _SUM, _NAMED, _CONSTANT, _OTHER = range(7)
_KINDS: dict[type, int] = {}

_PLAIN = {
    numeric.DivisionExpression: "/",
    numeric.NegationExpression: "negate",
    numeric.MaxExpression: "max",
    numeric.MinExpression: "min",
    numeric.Expr_ifExpression: "if",
    relational.EqualityExpression: "==",
    relational.NotEqualExpression: "!=",
}
# The loop writes short tokens that hash fast; `tapes` spells them out.
_SHORT: dict[Hashable, Operation] = {"*": Operation("*", 2), "-": Operation("-", 2)}


class Recorder:
    """A growing list of terms: the shape of each, and their variables and numbers end to end."""

    def __init__(self, symbolic: Set[int], allow_external: bool) -> None:
        self._allow_external = allow_external
        self.symbolic = symbolic  # ids of fixed Vars that must not be read as numbers
        self.term_shape: list[int] = []
        self.variables: list[Any] = []
        self.numbers: list[float] = []
        self.fixed: dict[int, Any] = {}
        self.cancelled: list[Any] = []  # expressions that were multiplied by zero
        self._shapes: dict[Tape, int] = {}

    @property
    def tapes(self) -> list[Tape]:
        """The tape of each shape."""
        return [
            tuple(Operation("sum", t) if isinstance(t, int) else _SHORT.get(t, t) for t in tokens)
            for tokens in self._shapes
        ]

    def record(self, expression: Any, minus: Any = None, weight: float | None = None) -> None:
        """Add the term `expression - minus` or `weight * expression`."""
        tokens: list[Hashable]
        if minus is not None:
            tokens, stack = ["-"], [expression, minus]
        elif weight is not None:
            tokens, stack = ["*"], [weight, expression]
        else:
            tokens, stack = [], [expression]
        emit, add_variable, add_number = tokens.append, self.variables.append, self.numbers.append
        named: dict[int, int] = {}
        while stack:
            node = stack.pop()
            kind = _KINDS.get(node.__class__)
            if kind is None:
                kind = _classify(node)
            if kind == _VARIABLE:
                if node._fixed and id(node) not in self.symbolic:
                    self.fixed[id(node)] = node
                    add_number(node._value)
                    emit(NUMBER)
                else:
                    add_variable(node)
                    emit(VARIABLE)
            elif kind == _NUMBER:
                add_number(node)
                emit(NUMBER)
            elif kind == _PRODUCT:
                left, right = node.args
                # A zero in a coefficient matrix must not tie two sub-systems together.
                if (left.__class__ in native_numeric_types and not left) or (
                    right.__class__ in native_numeric_types and not right
                ):
                    self.cancelled.append(node)
                    stack.append(0.0)
                else:
                    emit("*")
                    stack.append(left)
                    stack.append(right)
            elif kind == _SUM:
                if node._nargs:
                    emit(node._nargs)
                    stack += node.args
                else:
                    stack.append(0.0)
            elif kind == _CONSTANT:
                stack.append(constant_value(node))
            elif kind == _NAMED:
                if id(node) in named:
                    emit(Reuse(named[id(node)]))
                else:
                    named[id(node)] = len(named)
                    emit(NAMED)
                    stack.append(named_body(node))
            elif isinstance(node, numeric.ExternalFunctionExpression) and node.is_fixed():
                stack.append(constant_value(node))
            else:
                operation, arguments = _operation(node, self._allow_external)
                emit(operation)
                stack += arguments
        self.term_shape.append(self._shapes.setdefault(tuple(tokens), len(self._shapes)))

    def is_constant(self, expression: Any) -> bool:
        """Whether an expression holds nothing that the solver may change."""
        stack, seen = [expression], set()
        while stack:
            node = stack.pop()
            if node.__class__ in native_types or id(node) in seen or not node.is_potentially_variable():
                continue
            seen.add(id(node))
            if not node.is_variable_type():
                stack += node.args
            elif not node.fixed or id(node) in self.symbolic:
                return False
        return True


def constant_value(expression: Any) -> float:
    """The value of an expression without free variables."""
    if expression.__class__ in native_numeric_types:
        return float(expression)
    try:
        result = value(expression, exception=False)
        if result is not None:
            return float(result)
    except (ArithmeticError, TypeError, ValueError):
        pass
    if unset := [leaf for leaf in _leaves(expression) if value(leaf, exception=False) is None]:
        raise ShareError(f"{unset[0].name} has no value. Give it one.")
    raise ShareError(f"the constant {expression} is not a real number. Correct the values in it.")


def named_body(node: Any) -> Any:
    """What a named Expression stands for."""
    if node.expr is None:
        raise ShareError(f"Expression {node.name} is empty. Give it an expression.")
    return node.expr


def _leaves(expression: Any) -> list[Any]:
    stack, leaves = [expression], []
    while stack:
        node = stack.pop()
        if node.__class__ in native_types:
            continue
        if node.is_expression_type():
            stack += node.args
        else:
            leaves.append(node)
    return leaves


def _classify(node: Any) -> int:
    if node.__class__ in native_types or check_if_numeric_type(node):
        kind = _NUMBER
    elif node.is_variable_type() and node.is_numeric_type():
        kind = _VARIABLE
    elif node.is_named_expression_type():
        kind = _NAMED
    elif not node.is_numeric_type():
        kind = _OTHER
    elif not node.is_potentially_variable():
        kind = _CONSTANT
    elif isinstance(node, numeric.ProductExpression):
        kind = _PRODUCT
    else:
        kind = _SUM if isinstance(node, numeric.SumExpression) else _OTHER
    _KINDS[node.__class__] = kind
    return kind


def _operation(node: Any, allow_external: bool) -> tuple[Operation, Any]:
    """The operation of a less common node, and the arguments to walk."""
    if name := _PLAIN.get(node.__class__):
        return Operation(name, node.nargs()), node.args
    if isinstance(node, numeric.PowExpression):
        base, exponent = node.args
        if exponent.__class__ in native_numeric_types or exponent.is_fixed():
            number = constant_value(exponent)
            # Part of the shape: the general rule for derivatives of powers is NaN at zero.
            if number.is_integer():
                return Operation("whole_power", 1, (int(number),)), [base]
        return Operation("**", 2), node.args
    if isinstance(node, numeric.UnaryFunctionExpression) and node.getname() in CASADI:
        return Operation(node.getname(), 1), node.args
    if isinstance(node, relational.InequalityExpression):
        return Operation("<" if node.strict else "<=", 2), node.args
    if isinstance(node, relational.RangedExpression):
        return Operation("between", 3, tuple(node.strict)), node.args
    if isinstance(node, numeric.ExternalFunctionExpression):
        return _external_call(node, allow_external)
    raise ShareError(f"{node} ({type(node).__name__}) is not an algebraic expression. Reformulate it.")


def _external_call(node: Any, allowed: bool) -> tuple[Operation, Any]:
    if not allowed:
        raise ShareError(
            f"the embedded solver cannot evaluate the ExternalFunction {node.getname()}. "
            "Use a solver that can, such as block_solver='ipopt'."
        )
    function, arguments = node._fcn, [a.value if isinstance(a, NonNumericValue) else a for a in node.args]
    if isinstance(function, AMPLExternalFunction):
        function = function._library, function._function
    else:
        arguments.pop()  # Pyomo's own number for the function, which a new call adds again
    numbers = [argument for argument in arguments if not isinstance(argument, str)]
    call = ExternalCall(function, tuple(a if isinstance(a, str) else None for a in arguments))
    return Operation("external", len(numbers), (call,)), numbers
