"""The quadratic cost. With e = x - x_ref, v = u - u_ref and Δu = u_t - u_{t-1}, it is

Σ_{t<N} (e'Q e + v'R v + 2 e' cross v + Δu' move Δu + x_price'x + u_price'u) + e_N' S e_N.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..backend import flow
from ..backend.engine import on_host, xp
from ..backend.part import Part
from ..backend.paths import Product, matvec, quadratic_form
from ..checks import is_traced, real, semidefinite
from ..status import InputError, one_of
from .arrays import as_number, at_times, optional, side, stated_size, weight
from .places import vector_on


class Term(NamedTuple):
    """The cost z' weight z, where `on` picks z from e, v and Δu, as it does for a constraint."""

    on: str
    weight: Float[Array, "*times n n"]


class Cost(Part):
    """Weights and references, each with an optional leading time axis. Omitted terms are zero.

    A weight may be a vector, for a diagonal matrix, or a number, for a multiple of the identity.
    `S="riccati"` takes the infinite-horizon cost as the terminal weight, and is stored as `None`.
    If the problem remembers past inputs, S may be as large as the state with those after it.
    """

    Q: Float[Array, "*time d d"]
    R: Float[Array, "*time m m"]
    S: Float[Array, "*time n n"] | None
    cross: Float[Array, "*time d m"]
    x_ref: Float[Array, "*time d"]
    u_ref: Float[Array, "*time m"]
    move: Float[Array, "*time m m"] | None
    x_price: Float[Array, "*time d"] | None
    u_price: Float[Array, "*time m"] | None
    # Whether numbers alone were given for the states, and for the inputs. Such weights are 1 x 1
    # until `for_sizes` is told the system's sizes.
    _open_sizes: tuple[bool, bool] = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        Q: Any,
        R: Any,
        S: Any = None,
        *,
        cross: Any = None,
        x_ref: Any = None,
        u_ref: Any = None,
        move: Any = None,
        x_price: Any = None,
        u_price: Any = None,
    ):
        for field, value in (("cost.Q", Q), ("cost.R", R)):
            real(field, value)  # they may not be left out
        terminal = None if isinstance(S, str) else S
        d = stated_size(
            {"cost.Q": Q, "cost.S": terminal}, {"cost.x_ref": x_ref, "cost.x_price": x_price}
        )
        m = stated_size(
            {"cost.R": R, "cost.move": move}, {"cost.u_ref": u_ref, "cost.u_price": u_price}
        )
        if cross is not None:
            shape = real("cost.cross", cross).shape
            rows, columns = (1, 1, *shape)[-2:]
            if len(shape) == 1 and d != 1 and m != columns:
                rows, columns = columns, 1  # a single input's column
            d, m = d or rows, m or columns
        self._open_sizes = d is None, m is None
        d, m = d or 1, m or 1
        self.Q = weight("cost.Q", Q, d)
        self.R = weight("cost.R", R, m)
        if isinstance(S, str):
            one_of("cost.S", S, ["riccati"])
            self.S = None
        else:
            S = np.zeros((d, d)) if S is None else S
            size = side("cost.S", S)  # the problem checks one that may include past inputs
            self.S = weight("cost.S", S, size if size > d and (size - d) % m == 0 else d)
        self.cross = optional("cost.cross", cross, (d, m))
        self.x_ref = optional("cost.x_ref", x_ref, (d,))
        self.u_ref = optional("cost.u_ref", u_ref, (m,))
        self.move = None if move is None else weight("cost.move", move, m)
        self.x_price = None if x_price is None else optional("cost.x_price", x_price, (d,))
        self.u_price = None if u_price is None else optional("cost.u_price", u_price, (m,))
        if cross is not None and not is_traced(self.Q, self.R, self.cross):
            self._check_cross()

    def for_sizes(self, d: int, m: int) -> "Cost":
        """This cost for `d` states and `m` inputs, or an error if it states other sizes."""
        open_d, open_m = self._open_sizes
        for name, is_open, size, what in (("Q", open_d, d, "states"), ("R", open_m, m, "inputs")):
            if not is_open and getattr(self, name).shape[-1] != size:
                raise InputError(
                    f"cost.{name} has shape {getattr(self, name).shape}, but system.B says there "
                    f"are {size} {what}. Give the weights and the reference that size."
                )
        if not (open_d or open_m):
            return self

        def grown(matrix: Any, is_open: bool, size: int) -> Any:
            return as_number(matrix) * np.eye(size) if is_open and matrix is not None else matrix

        return Cost(
            grown(self.Q, open_d, d),
            grown(self.R, open_m, m),
            "riccati" if self.S is None else grown(self.S, open_d, d),
            x_ref=None if open_d else self.x_ref,
            u_ref=None if open_m else self.u_ref,
            move=grown(self.move, open_m, m),
            x_price=self.x_price,
            u_price=self.u_price,
        )

    def stage_terms(self, times: Int[Any, "*times"]) -> list[Term]:
        """What a stage costs. Plans and simulated runs both take their cost from here."""
        terms = [Term("stage", self.stage_weight(times))]
        if self.move is not None:
            terms.append(Term("rate", at_times(self.move, 2, times)))
        return terms

    def prices(self, times: Int[Any, "*times"]) -> list[tuple[str, Array]]:
        """A stage's linear terms, each with the vector that it is on."""
        stated = ("state", self.x_price), ("input", self.u_price)
        return [(on, at_times(price, 1, times)) for on, price in stated if price is not None]

    def terminal_terms(self, times: Int[Any, "*times"]) -> list[Term]:
        """What the end of a plan costs. `S` must be a matrix by now."""
        return [Term("terminal", at_times(self.S, 2, times))]

    def of_stage(
        self, time: Array, x: Array, u: Array, u_prev: Array, product: Product = matvec
    ) -> Float[Array, ""]:
        """What one stage of one path costs."""
        errors = x - at_times(self.x_ref, 1, time), u - at_times(self.u_ref, 1, time)
        first, *others = (
            quadratic_form(term.weight, vector_on(term.on, *errors, u - u_prev), product)
            for term in self.stage_terms(time)
        )
        paid = [product(price[None], vector_on(on, x, u, u))[0] for on, price in self.prices(time)]
        return sum(others + paid, first)

    def of_path(
        self, states: Float[Array, "steps+1 d"], inputs: Float[Array, "steps m"], u_prev: Array
    ) -> Float[Array, " steps"]:
        """What each stage of one path costs, from time zero."""
        before = xp.concatenate([u_prev[None], inputs[:-1]])
        return flow.vmap(self.of_stage)(xp.arange(len(inputs)), states[:-1], inputs, before)

    def stage_weight(self, times: Int[Any, "*times"]) -> Float[Array, "*times n n"]:
        """The weight on (x - x_ref, u - u_ref)."""
        return _joint_weight(self.Q, self.R, self.cross, times)

    def _check_cross(self) -> None:
        length = max(len(part) if part.ndim == 3 else 1 for part in (self.Q, self.R, self.cross))
        parts = self.Q, self.R, self.cross
        joint = on_host(_joint_weight, *parts, np.arange(length))
        try:
            semidefinite("cost.cross", joint)
        except InputError as error:
            raise InputError(
                "cost.cross makes [[Q, cross], [cross', R]] indefinite, so the stage cost is "
                "unbounded below. Make cross smaller, or Q and R larger."
            ) from error


def _joint_weight(Q: Array, R: Array, cross: Array, times: Int[Any, "*times"]) -> Array:
    Q, R, cross = (at_times(part, 2, times) for part in (Q, R, cross))
    return xp.block([[Q, cross], [cross.mT, R]])
