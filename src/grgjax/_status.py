"""How a solve can end, and what to do about each ending."""

from enum import IntEnum


class Status(IntEnum):
    """How a solve ended. Compare it with `Solution.status`, inside or outside `jit`."""

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    ITERATION_LIMIT = 3
    STALLED = 4
    NON_FINITE = 5
    INVALID_INPUT = 6


RUNNING = -1

MESSAGES = {
    Status.OPTIMAL: "The point is feasible and meets the optimality conditions.",
    Status.INFEASIBLE: (
        "No feasible point was found; x is the least infeasible point met. Check the rows that "
        "the report marks as violated, or try another start."
    ),
    Status.UNBOUNDED: (
        "The objective keeps improving as x moves without limit. Look for a missing bound or "
        "constraint, or a wrong sign."
    ),
    Status.ITERATION_LIMIT: (
        "The iteration limit was reached. Raise max_iter, or go on with warm_start=solution."
    ),
    Status.STALLED: (
        "No step improves the point, yet it misses the tolerances. Look for a kink, a jump or "
        "noise in the functions, use float64, or loosen tol and feasibility_tol."
    ),
    Status.NON_FINITE: (
        "A function or a derivative is NaN or infinite at the start and at the points tried "
        "around it. Check args for NaN, or give a start and bounds inside the functions' domain."
    ),
    Status.INVALID_INPUT: (
        "The input has a NaN or infinite start, a NaN bound or limit, a lower bound or limit "
        "above its upper one, or a negative tolerance."
    ),
}
