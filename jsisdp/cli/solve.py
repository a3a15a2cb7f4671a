"""`jsisdp solve`: one plan."""

import typer

import jsisdp as js

from .options import Budget, File, JsonFlag, Method, Out, Seed, Solver, Start, Tol, Verbose, state
from .output import print_json, print_table, require_folder, say, solver_log

_FIELDS = """ok cost lower_bound upper_bound violation certified iterations u0 feedforward gains
    mean cov worst_case"""
# A multiplier is the solver's noise below these shares of its constraint's largest, and of any.
_OF_ITS_OWN, _OF_ALL = 1e-6, 1e-7


def solve(
    file: File,
    method: Method = "auto",
    solver: Solver = None,
    tol: Tol = 1e-6,
    max_iterations: Budget = None,
    x0: Start = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: JsonFlag = False,
    verbose: Verbose = False,
) -> None:
    """Compute one plan."""
    import jax

    problem = js.load(file)
    require_folder(out)
    with solver_log():
        plan = js.solve(
            problem, state(x0), method=method, tol=tol, max_iterations=max_iterations,
            solver=solver, key=jax.random.key(seed), progress=not verbose, verbose=verbose,
        )  # fmt: skip
    plan = jax.device_get(plan)  # JAX would compile each operation of the report
    status = js.Status(int(plan.status))
    if out is not None:
        js.save(out / "plan.npz", plan)
        if plan.ok or status == js.Status.INFEASIBLE:
            js.plot.save(out / "plan.png", js.plot.ellipses(problem, plan))
    if as_json:
        fields = {name: getattr(plan, name) for name in _FIELDS.split()}
        fields["conflicts"] = [conflict._asdict() for conflict in plan.conflicts]
        if plan.last_input is not None:
            fields["last_input"] = plan.last_input._asdict()
        print_json({"status": status.word, "message": plan.message, **fields})
    else:
        _report(plan, status)
    if not plan.ok:
        raise typer.Exit(1)


def _report(plan: "js.Plan", status: js.Status) -> None:
    first = "first input" if plan.ok else "best first input found"
    rows = [("status", status.word), ("cost", plan.cost), ("lower bound", plan.lower_bound)]
    if plan.heuristic:
        rows.append(("upper bound", plan.upper_bound))
    print_table([*rows, (first, plan.u0), ("violation", plan.violation)])
    if plan.heuristic and plan.ok:
        say("The worst case comes from a heuristic search, and is not certified. The bounds hold.")
    if not plan.ok:
        say("\n" + plan.message)
    elif plan.names:
        pull = abs(plan.multipliers)
        binds = pull > _OF_ITS_OWN * pull.max(axis=0, keepdims=True) + _OF_ALL * pull.max()
        say("")
        print_table(
            [
                (name, ", ".join(map(str, steps.nonzero()[0].tolist())) or "none", excess)
                for name, steps, excess in zip(plan.names, binds.T, plan.excess.max(0), strict=True)
            ],
            header=["constraint", "binds at steps", "largest excess"],
        )
