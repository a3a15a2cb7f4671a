"""Soundness: whatever JAX computes at a point of a box lies inside that box's enclosure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jsisdp.sip.intervals.enclosure import coordinates
from jsisdp.sip.intervals.growth import Value
from jsisdp.sip.jaxprs import NoRule, Traced, complex_rules, enclose, rules

NAMES = """abs square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic sin cos tan asin acos atan
sinh cosh tanh asinh acosh atanh erf erfc sign floor ceil round neg"""
UNARY = {name: getattr(lax, name) for name in NAMES.split()} | {
    "reciprocal": lambda a: 1 / a,
    "whole powers": lambda a: a**3 - a**-2 + a**0 + a**4,
    "fractional powers": lambda a: a**1.5 + a**-0.3,
    "a whole power as a float": lambda a: a**3.0,
    "to an integer": lambda a: jnp.clip(a, -1e9, 1e9).astype(int) * 1.0,
    "to a truth": lambda a: a.astype(bool) * 1.0,
    "tests": lambda a: jnp.isfinite(1 / a) + 2.0 * jnp.isnan(jnp.sqrt(a)),
    "softplus": jax.nn.softplus,
    "relu": jax.nn.relu,
    "sinc": jnp.sinc,
    "a guarded quotient": lambda a: jnp.where(a == 0, 1, jnp.sin(a) / a),
    "a guarded root": lambda a: jnp.where(a > 0, jnp.sqrt(a), 0),
    "a polynomial": lambda a: jnp.polyval(jnp.array([1.0, -2, 0, 0.5]), a),
}
BINARY = {
    "add": jnp.add,
    "subtract": jnp.subtract,
    "multiply": jnp.multiply,
    "divide": jnp.divide,
    "power": jnp.power,
    "remainder": jnp.mod,
    "angle": jnp.arctan2,
    "maximum": jnp.maximum,
    "minimum": jnp.minimum,
    "clamp": lambda a, b: lax.clamp(b, a, b + 1),
    "where": lambda a, b: jnp.where(a < b, a * b, a - 1),
    "orders": lambda a, b: (a <= b) + 2.0 * (a > b) + 4 * (a >= 1) + 8 * (a == b) + 16 * (a != 0),
    "logic": lambda a, b: (
        ((a > 0) & (b > 0)) + 2.0 * ((a > 1) | ~(b > 0)) + 4 * ((a > 0) ^ (b > 1))
    ),
    "cond": lambda a, b: lax.cond(a > b, lambda: a * a, lambda: jnp.sin(b)),
}
MATRIX = np.array([[1.0, -2], [0, 0.5], [3, 1]])


def three(v):
    return jnp.array([v[0], v[1], v[0] - v[1]])


def complex_valued(v):
    z = lax.complex(v[0], v[1])
    w = jnp.stack([jnp.exp(1j * v[0]) * z, z**3 - z**-1, jnp.conj(z) / (z + 2), -jnp.square(z)])
    w = jnp.append(
        jnp.where(v[0] > 0, w, jnp.cumsum(w)),
        w @ np.arange(4) + w.sum() + jnp.polyval(MATRIX[0], z),
    )
    return jnp.concatenate([w.real, w.imag, abs(w)])


ARRAYS = {
    "products": lambda v: jnp.append(MATRIX @ v, jnp.outer(v, v) @ v + v @ v),
    "batched products": lambda v: jnp.einsum(
        "bij,bj->ib", MATRIX[..., None] * v[None, None], MATRIX + v[None]
    ),
    "reductions": lambda v: jnp.array([f(three(v)) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min)]),
    "any and all": lambda v: jnp.any(v > 0) + 2.0 * jnp.all(v > 0),
    "running": lambda v: jnp.array(
        [f(MATRIX * v[None], 0, True) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)]
    ),
    "moves": lambda v: jnp.concatenate(
        [jnp.pad(jnp.tile(v, 2)[::-1], 1), jnp.diag(v).T.ravel(), three(v)[np.array([2, 0])]]
    ),
    "updates": lambda v: lax.dynamic_update_slice(three(v).at[1].set(v[0] ** 2), v[:1], (2,)),
    "powers": lambda v: v[0] ** jnp.arange(4) + jnp.linalg.norm(v),
    "a loop": lambda v: lax.scan(lambda c, k: (c * v[0] + k, c), v[1], three(v), reverse=True)[1],
    "a derivative": jax.grad(lambda v: jnp.sin(v[0] * v[1]) * v[0]),
    "complex numbers": complex_valued,
}


def boxes(rng, count=300):
    """Of all widths, many with an end or the middle at a pole, a kink or the edge of a domain."""
    special = rng.choice([0, 1, -1, 0.5, 2, np.pi / 2, np.pi], (2, count))
    anywhere = rng.normal(size=(2, count)) * 10 ** rng.uniform(-1, 1.5, (2, count))
    at, width = (
        np.where(rng.random((2, count)) < 0.5, special, anywhere),
        10 ** rng.uniform(-12, 1, (2, count)),
    )
    lower = at - width * rng.choice([0, 0.5, 1], (2, count))
    return lower, lower + width


def assert_sound(f, seed=0, unbounded=False):
    """Returns the share of the samples whose enclosure is finite."""
    rng = np.random.default_rng(seed)
    lower, upper = boxes(rng)
    if unbounded:  # the first coordinate is v / σ
        sigma = np.sort(10 ** rng.uniform(-3, 0, (2, lower.shape[1])), axis=0)
        lower, upper = (
            np.vstack([lower, sigma[:1] * (rng.random(sigma.shape[1]) < 0.7)]),
            np.vstack([upper, sigma[1:]]),
        )
    box = coordinates(lower, upper, np.ones(len(lower), bool))
    argument = Value(box, np.zeros(()), None)
    if unbounded:
        argument = Value(box.each(lambda x: x[:2]), np.array([1.0, 0]), box.each(lambda x: x[2]))
    traced = Traced(lambda v: jnp.ravel(f(v)), np.zeros(2))
    shares = np.concatenate(
        [np.full((3, *lower.shape), [[[0]], [[0.5]], [[1]]]), rng.random((9, *lower.shape))]
    )
    shares[3:6] = shares[3:6].round()
    points = np.clip(lower + shares * (upper - lower), lower, upper)
    with np.errstate(all="ignore"):
        found = traced.encloser()(argument)[0].at_degree(0)
        indices = (
            points[:, :2] / np.where([[True], [False]], points[:, 2:], 1) if unbounded else points
        )
        values = np.asarray(jax.jit(jax.vmap(jax.vmap(traced, 1, 1)))(indices))
        is_number = ~np.isnan(values) & np.isfinite(indices).all(axis=1, keepdims=True)
        assert (is_number | found.undefined | ~np.isfinite(indices[:, :1])).all()
        tiny = 1e-300  # XLA flushes what is smaller to zero
        assert (
            ~is_number | ((found.lower - tiny <= values) & (values <= found.upper + tiny))
        ).all()
        # A point's own ε is known only to the round-off of its coordinates.
        radii = box.slopes.sum(axis=1)
        epsilon, blur = (points - box.center) / radii, 4e-16 * (1 + abs(points) / radii)
        model = found.center + (found.slopes * epsilon[:, None]).sum(axis=2)
        room = found.error + (abs(found.slopes) * blur[:, None]).sum(axis=2) + tiny
        assert (~is_number | np.isinf(room) | (abs(values - model) <= room)).all()
        return np.isfinite(found.upper - found.lower).mean()


FUNCTIONS = (
    {name: lambda v, f=f: f(v[0]) for name, f in UNARY.items()}
    | {name: lambda v, f=f: f(v[0], v[1]) for name, f in BINARY.items()}
    | ARRAYS
)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_rule_is_sound_and_not_empty(name):
    assert assert_sound(FUNCTIONS[name]) > 0.3
    assert_sound(FUNCTIONS[name], unbounded=True)


def test_those_functions_use_every_rule(monkeypatch):
    used, step = set(), enclose.Encloser._arithmetic

    def recorded(self, equation, operands):
        is_complex = any(v.aval.dtype.kind == "c" for v in (*equation.invars, *equation.outvars))
        used.add((equation.primitive.name, is_complex))
        return step(self, equation, operands)

    monkeypatch.setattr(enclose.Encloser, "_arithmetic", recorded)
    box = Value(coordinates(np.zeros((2, 1)), np.ones((2, 1)), [0, 1]), np.zeros(()), None)
    for f in FUNCTIONS.values():
        Traced(f, np.zeros(2)).encloser()(box)
    # Older releases of JAX have no such primitive, and write a polynomial out.
    absent = set() if hasattr(lax, "polynomial") else {"polynomial"}
    inner_steps = {"reciprocal", "trunc"}
    assert set(rules.RULES) - {name for name, _ in used} == absent | inner_steps
    unused = {name for name in complex_rules.COMPLEX_RULES if (name, True) not in used}
    assert unused == absent | {"add_any"}  # which is the same rule as "add"


LEAVES = st.sampled_from([lambda v: v[0], lambda v: v[1], lambda v: 0.3 * v[0] - v[1] + 1])
COMPOSITIONS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(lambda f, a: lambda v: f(a(v)), st.sampled_from([*UNARY.values()]), inner)
        | st.builds(
            lambda f, a, b: lambda v: f(a(v), b(v)),
            st.sampled_from([*BINARY.values()]),
            inner,
            inner,
        )
    ),
    max_leaves=6,
)


@settings(max_examples=60)
@given(COMPOSITIONS, st.integers(0, 1000), st.booleans())
def test_compositions_are_sound(f, seed, unbounded):
    assert_sound(f, seed, unbounded)


def test_the_error_shrinks_with_the_square_of_the_box():
    widths = np.array([[1e-2, 1e-4]])
    box = Value(coordinates(1 - widths, 1 + widths, [0]), np.zeros(()), None)
    (found,) = Traced(lambda t: jnp.exp(t) * jnp.sin(t) / (1 + t), np.zeros(1)).encloser()(box)
    coarse, fine = found.enclosure.error[0]
    assert coarse / fine == pytest.approx(1e4, rel=0.1)


@pytest.mark.parametrize(
    ("f", "named"),
    [
        (lax.lgamma, "'lgamma'"),
        (lambda t: jnp.arange(3.0)[t.astype(int)], "subscript"),
        (lambda t: t.astype(jnp.float32), "float32"),
        (lambda t: t.astype(int) // 2, "'div'"),
        (lambda t: lax.while_loop(lambda x: x[0] < 1, lambda x: 2 * x, t), "'while'"),
    ],
)
def test_what_has_no_rule_is_named(f, named):
    box = Value(coordinates(np.zeros((1, 1)), np.ones((1, 1)), [0]), np.zeros(()), None)
    with pytest.raises(NoRule, match=named):
        Traced(f, np.zeros(1)).encloser()(box)
