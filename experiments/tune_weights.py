"""Tune an MPC's weights by gradient descent on its closed-loop cost, through the solver.

A horizon of three with no more than Q at its end is short-sighted. The controller's own weights are
tuned, on fresh noise at every step, against the example's true cost. Noise that the tuning never
saw judges the result, beside the example's controller with its horizon of ten.
"""

import jax
import jax.numpy as jnp
import optax
from common import options, report
from matplotlib.figure import Figure

import jsisdp as js


def main():
    given = options(__doc__)
    truth = js.example("paper")
    truth = truth.replace(constraints=[js.Box("input", -1.0, 1.0)])
    rounds, steps = (3, 10) if given.quick else (150, 80)

    def true_cost(problem, key, paths):
        runs = js.simulate(problem, truth.x0, key, steps=steps, paths=paths)
        x, u = runs.states[:, :-1], runs.inputs
        return ((x @ truth.cost.Q * x).sum() + (u @ truth.cost.R * u).sum()) / paths

    def loss(roots, key, paths=16):
        cost = js.Cost(*(root @ root.T for root in roots))
        return true_cost(truth.replace(cost=cost, horizon=3), key, paths)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, rounds))

    @jax.jit
    def descend(roots, state, key):
        updates, state = optimiser.update(jax.grad(loss)(roots, key), state)
        return optax.apply_updates(roots, updates), state

    training, held_out = jax.random.split(jax.random.key(0))
    judge = jax.jit(lambda roots: loss(roots, held_out, 256))
    roots = [jnp.sqrt(weight) for weight in (truth.cost.Q, truth.cost.R, truth.cost.Q)]
    state, curve = optimiser.init(roots), [float(judge(roots))]
    for key in jax.random.split(training, rounds):
        roots, state = descend(roots, state, key)
        curve.append(float(judge(roots)))
    long = float(true_cost(truth, held_out, 256))

    figure = Figure(figsize=(6, 3.6), dpi=130, layout="constrained")
    ax = figure.subplots()
    ax.plot(curve, label="horizon 3, tuned weights")
    ax.axhline(long, color="0.4", ls="--", label="horizon 10, the example's weights")
    ax.set(xlabel="Adam step", ylabel="closed-loop cost on held-out noise")
    ax.legend(frameon=False)
    js.plot.save(given.out / "tune_weights.png", figure)
    costs = {"horizon 3, untuned": curve[0], "horizon 3, tuned": curve[-1], "horizon 10": long}
    report(
        given.out / "tune_weights.json", [{"controller": k, "cost": v} for k, v in costs.items()]
    )


if __name__ == "__main__":
    main()
