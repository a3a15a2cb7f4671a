"""Linear and quadratic rows: the dual function, and the Newton steps that climb it.

Give every constraint row a multiplier. Minimising the Lagrangian over policies is then an
unconstrained LQ problem, which a Riccati recursion solves. The minimum is the concave dual
function, and the rows' values under the minimiser are its gradient. Read the files in this order:

    point         the dual function and its gradient, at given multipliers
    hessian       its curvature, and Newton systems solved by a Kalman filter
    scale         the problem's own scale, to which every threshold is relative
    active_set    the Newton step on the rows that seem to be at a bound
    central_path  the equations of Mehrotra's interior-point method
    verdict       the status and the certificate that a search's result earns
    rows          all that, as the loop in `newton` takes it
    derivative    the derivative of the answer
    thresholds    every constant of the above, with its reason
"""
