"""Run a jaxpr on enclosures, to bound its results over boxes of its arguments.

What does not depend on those arguments is a constant, and is taken as JAX computes it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from ..intervals import growth
from ..intervals.enclosure import Enclosure
from ..intervals.growth import Value
from . import moves
from .affinity import carry_of
from .complex_rules import COMPLEX_RULES, Complex
from .rules import NOT_FOR_INTEGERS, RULES, places_in

_MOST_STEPS = 20_000  # with loops unrolled. Beyond this, one batch of boxes would take seconds.
# The primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = dict.fromkeys(("jit", "checkpoint", "remat", "remat2"), "jaxpr") | dict.fromkeys(
    ("closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
)
_IDENTITIES = ("copy", "copy_p", "stop_gradient", "optimization_barrier", "name")

Operand = Any  # a constant array, a `Value` or a `Complex`


class NoRule(Exception):
    """An operation whose results cannot be bounded. The message names it."""


class Encloser:
    """A jaxpr whose first arguments are fixed. It keeps their consequences from call to call."""

    def __init__(self, jaxpr: Any, fixed: Sequence[Any]):
        self._jaxpr, self._fixed = jaxpr, [np.asarray(array) for array in fixed]
        self._known: dict[int, Any] = {}  # by the number of the step
        self._sigma: Enclosure | None = None
        self.steps = self.entries = 0  # of the last call, for one box: a measure of its work

    def __call__(self, *arguments: Value) -> list[Value]:
        self._sigma, self.steps, self.entries = arguments[0].sigma, 0, 0
        with np.errstate(all="ignore"):
            return [
                self._lifted(each) for each in self._run(self._jaxpr, [*self._fixed, *arguments])
            ]

    def _run(self, program: Any, operands: Sequence[Operand]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        constants = map(np.asarray, getattr(program, "consts", ()))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [_literal(atom) if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            values.update(
                zip(equation.outvars, self._step(equation, read(equation.invars)), strict=True)
            )
        return read(jaxpr.outvars)

    def _once(self, compute: Callable[[], Any]) -> Any:
        if self.steps not in self._known:
            self._known[self.steps] = compute()
        return self._known[self.steps]

    def _step(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        self.steps += 1
        if self.steps > _MOST_STEPS:
            raise NoRule(f"a program of more than {_MOST_STEPS:,} steps")
        if name in _CALLS:
            return self._run(params[_CALLS[name]], operands)
        if all(map(_is_constant, operands)):
            return self._once(lambda: moves.evaluate(equation, operands))
        if name in _IDENTITIES:
            return operands
        if name == "scan":
            return self._scan(equation, operands)
        if name == "cond":
            return self._branches(params["branches"], *operands)
        if (holders := moves.holders(equation)) is not None:
            return self._moved(equation, operands, holders)
        sizes = [var.aval.size for var in (*equation.invars, *equation.outvars)]
        self.entries += (
            int(np.sqrt(np.prod(sizes, dtype=float))) if name == "dot_general" else max(sizes)
        )
        return [self._arithmetic(equation, operands)]

    def _arithmetic(self, equation: Any, operands: list[Any]) -> Any:
        name, kinds = equation.primitive.name, [var.aval.dtype.kind for var in equation.invars]
        result = equation.outvars[0].aval.dtype
        if result.kind in "fc" and result not in (np.float64, np.complex128):
            raise NoRule(f"{result} numbers")
        if name == "convert_element_type":
            return self._converted(operands[0], kinds[0], result.kind)
        if "c" in (*kinds, result.kind):
            rule = COMPLEX_RULES.get(name)
        elif name == "pow" and _is_constant(operands[1]):
            return growth.raised(operands[0], operands[1])
        else:  # Unsigned integers wrap around at zero.
            is_unlike_reals = result.kind == "u" or (kinds[0] == "i" and name in NOT_FOR_INTEGERS)
            rule = None if is_unlike_reals else RULES.get(name)
        if rule is None:
            raise NoRule(f"the operation {name!r}" + " on complex numbers" * ("c" in kinds))
        lifted = [self._lifted(operand) for operand in operands]
        if name == "dot_general" and result.kind == "c":
            lifted = [self._as_complex(operand) for operand in lifted]
        return rule(*lifted, **equation.params)

    def _converted(self, value: Any, old: str, new: str) -> Any:
        if new == "c":
            return self._as_complex(value)
        if new == "b":
            return RULES["ne"](value, self._lifted(np.zeros(())))
        if old == "c" or new == "u":
            raise NoRule("a conversion that loses part of a number")
        return growth.apply("trunc", value) if (old, new) == ("f", "i") else value

    def _lifted(self, operand: Operand) -> Any:
        if not _is_constant(operand):
            return operand
        if np.iscomplexobj(operand):
            return Complex(
                self._lifted(np.asarray(operand.real)), self._lifted(np.asarray(operand.imag))
            )
        return growth.constant(operand, self._sigma)

    def _as_complex(self, value: Any) -> Complex:
        if isinstance(value, Complex):
            return value
        return Complex(value, self._lifted(np.zeros(value.shape)))

    def _taken(self, parts: Sequence[Operand], places: np.ndarray) -> Any:
        if all(map(_is_constant, parts)):
            return np.asarray(np.concatenate([np.ravel(part) for part in parts])[places])
        lifted = [self._lifted(part) for part in parts]
        if isinstance(lifted[0], Complex):
            return Complex(*(growth.take(each, places) for each in zip(*lifted, strict=True)))
        return growth.take(lifted, places)

    def _moved(self, equation: Any, operands: list[Any], holders: list[int]) -> list[Any]:
        if not all(i in holders or _is_constant(each) for i, each in enumerate(operands)):
            raise NoRule("a subscript that depends on the index")
        places = self._once(lambda: moves.destinations(equation, operands))
        if places is None:
            raise NoRule("a subscript that is out of range")
        return [self._taken([operands[i] for i in holders], each) for each in places]

    def _branches(self, branches: Sequence[Any], which: Any, *operands: Any) -> list[Any]:
        if _is_constant(which):
            return self._run(branches[int(which)], operands)
        results = [map(self._lifted, self._run(branch, operands)) for branch in branches]
        return [
            (COMPLEX_RULES if isinstance(cases[0], Complex) else RULES)["select_n"](which, *cases)
            for cases in zip(*results, strict=True)
        ]

    def _scan(self, equation: Any, operands: list[Any]) -> list[Any]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        carry = carry_of(equation)
        order, carried, outputs = -1 if equation.params["reverse"] else 1, operands[carry], []
        stacks = list(zip(operands[carry.stop :], equation.invars[carry.stop :], strict=True))
        for i in range(length)[::order]:
            slices = [self._taken([stack], places_in(var.aval)[i]) for stack, var in stacks]
            results = self._run(body, [*operands[: carry.start], *carried, *slices])
            carried, latest = results[: len(carried)], results[len(carried) :]
            outputs.append(latest)
        stacked = zip(
            zip(*outputs[::order], strict=True), equation.outvars[len(carried) :], strict=True
        )
        return [*carried, *(self._taken(parts, places_in(var.aval)) for parts, var in stacked)]


def _is_constant(operand: Any) -> bool:
    return isinstance(operand, np.ndarray)


def _literal(atom: Any) -> np.ndarray:
    return np.asarray(atom.val, atom.aval.dtype)
