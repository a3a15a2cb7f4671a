"""Chance constraints: rows of the form μ + k σ ≤ b (see `forms.chance`).

A row's deviation σ is a norm of the input process, so these are second-order cones and the problem
is convex. `"riccati"` gives each row a multiplier on its mean and a weight on its variance, and
takes Newton steps in both. Read the files in this order:

    point         the policy that minimises the Lagrangian, by two Riccati recursions
    context       the problem's scale, and what else stays the same throughout a solve
    bound         the lower bound that any such point proves, and its distance from the optimum
    equations     each row's optimality conditions, linearised
    stagewise     the Newton system, solved by a Riccati recursion on means and covariances
    dense         the same system with an unknown for each row, for plants with many states
    factorisation the choice between those two
    active_set    the Newton step on the working set of rows that seem to bind
    central_path  the equations of the interior-point method
    rows          all that, as the loop in `newton` takes it
    derivative    the derivative of the answer
    thresholds    every constant, with its reason
"""
