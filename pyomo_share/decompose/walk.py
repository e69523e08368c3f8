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
_VARYING = {_VARIABLE, _PRODUCT, _SUM}
_KINDS: dict[type, int | str] = {numeric.DivisionExpression: "/", numeric.NegationExpression: "negate"}
# For common operations the loop writes short tokens, which hash fast. `tapes` spells them out.
_SHORT: dict[Hashable, Operation] = {name: Operation(name, 2) for name in "*-/"}
_SHORT["negate"] = Operation("negate", 1)

_PLAIN = {
    numeric.MaxExpression: "max",
    numeric.MinExpression: "min",
    numeric.Expr_ifExpression: "if",
    relational.EqualityExpression: "==",
    relational.NotEqualExpression: "!=",
}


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

    def record(self, operation: str | None, *arguments: Any) -> None:
        """Add a term: one expression, or the difference ("-") or the product ("*") of two."""
        tokens: list[Hashable] = [operation] if operation else []
        stack = list(arguments)
        variables, numbers, kinds = self.variables, self.numbers, _KINDS
        named: dict[int, int] = {}
        while stack:
            node = stack.pop()
            try:
                kind = kinds[type(node)]
            except KeyError:
                kind = _classify(node)
            if kind is _VARIABLE:
                if node._fixed and id(node) not in self.symbolic:
                    self.fixed[id(node)] = node
                    numbers.append(node._value)
                    tokens.append(NUMBER)
                else:
                    variables.append(node)
                    tokens.append(VARIABLE)
            elif kind is _NUMBER:
                numbers.append(node)
                tokens.append(NUMBER)
            elif kind is _PRODUCT:
                left, right = factors = node.args
                # A zero in a coefficient matrix must not tie two sub-systems together.
                if (type(left) in native_numeric_types and not left) or (
                    type(right) in native_numeric_types and not right
                ):
                    self.cancelled.append(node)
                    stack.append(0.0)
                else:
                    tokens.append("*")
                    stack += factors
            elif kind is _SUM:
                summands = node.args or [0.0]
                tokens.append(len(summands))
                stack += summands
            elif type(kind) is str:
                tokens.append(kind)
                stack += node.args
            elif kind is _CONSTANT:
                stack.append(constant_value(node))
            elif kind is _NAMED:
                if id(node) in named:
                    tokens.append(Reuse(named[id(node)]))
                else:
                    named[id(node)] = len(named)
                    tokens.append(NAMED)
                    stack.append(named_body(node))
            elif isinstance(node, numeric.ExternalFunctionExpression) and node.is_fixed():
                stack.append(constant_value(node))
            else:
                token, operands = _operation(node, self._allow_external)
                tokens.append(token)
                stack += operands
        self.term_shape.append(self._shapes.setdefault(tuple(tokens), len(self._shapes)))

    def is_constant(self, expression: Any) -> bool:
        """Whether an expression holds nothing that the solver may change."""
        stack, seen = [expression], set()
        while stack:
            node = stack.pop()
            if id(node) in seen or not may_vary(node):
                continue
            seen.add(id(node))
            if not node.is_variable_type():
                stack += node.args
            elif not node.fixed or id(node) in self.symbolic:
                return False
        return True


def may_vary(node: Any) -> bool:
    """Whether an expression holds a Var, fixed or not, or a named Expression."""
    if _KINDS.get(type(node)) in _VARYING:  # which spares a call
        return True
    return type(node) not in native_types and node.is_potentially_variable()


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
