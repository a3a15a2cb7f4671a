"""A tour of the package with every jaxtyping shape checked, and all its sizes different.

It is a script, since the checks must be in place before the package is imported.
"""

import functools
import inspect
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import AbstractArray, AnnotationError, install_import_hook, jaxtyped

SEEN, WRONG = set(), set()


def checked(fn):
    """A type checker that judges only arrays, since a number may stand for one."""
    signature = inspect.signature(fn)

    @functools.wraps(fn)
    def wrapper(*arguments, **options):
        for name, value in signature.bind(*arguments, **options).arguments.items():
            check(value, signature.parameters[name].annotation, f"{fn.__qualname__}: {name}")
        result = fn(*arguments, **options)
        check(result, signature.return_annotation, f"{fn.__qualname__}: the result")
        return result

    return wrapper


def check(value, hint, where):
    if not inspect.isclass(hint):
        return
    if issubclass(hint, AbstractArray) and isinstance(value, jax.Array | np.ndarray):
        SEEN.add(where)
        # The tangent of an integer has a type of its own.
        if value.dtype != jax.dtypes.float0 and not fits(value, hint):
            WRONG.add(f"{where} is {value.dtype}{list(value.shape)}, not {hint.__name__}")
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        with jaxtyped("context"):
            for name, field in type(value).__annotations__.items():
                check(getattr(value, name), field, f"{type(value).__name__}.{name}")


def named(length):
    return "of_" + re.sub(r"\W", "_", length[0])


def fits(array, hint):
    kind = np.ndarray if isinstance(array, np.ndarray) else jax.Array
    try:
        return isinstance(array, hint.dtype[kind, hint.dim_str])
    except AnnotationError:  # a length such as L+s whose parts are not known: it is one name
        return isinstance(
            array, hint.dtype[kind, re.sub(r"(\w+)((?:[-+*]\w+)+)", named, hint.dim_str)]
        )


def control(js):
    rng, key, (d, m, q, N) = np.random.default_rng(0), jax.random.key(0), (4, 2, 3, 6)
    A, B, C, D = (0.2 * rng.normal(size=s) for s in ((d, d), (d, m), (q, d, d), (q, d, m)))
    rows = [js.Box("input", -1, 1), js.Constraint("terminal", H=np.eye(d), upper=9)]
    cost = js.Cost(np.eye(d), np.eye(m), "riccati")
    problem = js.Problem(
        js.System(A, B, C, D), cost, js.Scaled(np.eye(q)), rows, horizon=N, x0=np.ones(d)
    )
    wary = problem.replace(constraints=[js.Box("rate", upper=1, risk=0.1)], x0_cov=np.eye(d))

    def traced(problem):
        plan = js.solve(problem)
        runs = js.simulate(problem, None, key, steps=5, paths=7)
        js.rollout(problem, None, key, plan, steps=5, paths=7)
        js.summarise(problem, runs)
        return plan.cost + js.evaluate(problem, None, plan).cost

    jax.eval_shape(traced, wary)
    jax.eval_shape(jax.grad(lambda problem: js.solve(problem).cost), problem)
    ball = problem.replace(
        ambiguity=js.Gelbrich(np.eye(q), 0.1), cost=js.Cost(np.eye(d), np.eye(m)), constraints=()
    )
    jax.eval_shape(lambda: js.solve(ball))
    js.fit(rng.normal(size=(40, q)), kind="gelbrich", covariance="shrunk", draws=50)
    js.identify(rng.normal(size=(901, d)), rng.normal(size=(900, m)), noisy_A=False)
    channels = js.System.from_channels(A, B, np.ones((d, 5)), np.ones((5, d)), mix=np.ones((5, q)))
    jax.eval_shape(js.solve, problem.replace(system=channels))


def semi_infinite(js):
    x, P = cp.Variable(3), cp.Variable((2, 2), symmetric=True)
    rules = [
        js.sip.ForAll(lambda x, t: x.sum() - jnp.sin(t), x, js.sip.Box(0, np.ones(4))),
        js.sip.ForAll(lambda P, A: P - A, P, js.sip.Hull([np.eye(2)] * 5)),
    ]
    js.sip.solve(
        cp.Minimize(cp.norm(x) + cp.trace(P)), rules, method="targeted", stop=js.sip.Stop(8)
    )
    js.sip.solve(cp.Minimize(cp.norm(x)), rules[:1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    import jsisdp.backend.flow  # it has no shapes, and every operation goes through it

    with install_import_hook("jsisdp", "__main__.checked"):
        import jsisdp

        control(jsisdp)
        semi_infinite(jsisdp)
    assert len(SEEN) > 200, f"only {len(SEEN)} shapes were checked"
    assert not WRONG, "\n".join(sorted(WRONG))
