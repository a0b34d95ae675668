"""The iteration log, as a textbook prints it."""

from itertools import pairwise

import numpy as np

from grgjax._reports.document import Column, Report, listing, table
from grgjax._reports.entries import flat, iterates, names
from grgjax._solution import Trace

ENTRIES = 6


def iteration_log(trace: Trace | None, row_names: list[str] | None, max_rows: int | None) -> Report:
    """A slack goes by the name of its row, if that is known."""
    trace = iterates(trace)
    variables, basic = names("x", trace.x, 1), np.asarray(trace.basic)
    slacks = names("s", np.empty(basic.shape[1] - len(variables)))
    labels = np.array(variables + (row_names or slacks), object)
    most = None if max_rows is None else ENTRIES
    vector = lambda values: f"({listing(values, most)})"
    members = lambda mask: listing(labels[mask], most)
    changes = [
        f"in: {members(new & ~old) or '-'}; out: {members(old & ~new) or '-'}"
        if np.any(new != old)
        else ""
        for old, new in pairwise(basic)
    ]
    reduced = [vector(r[~mask]) for r, mask in zip(trace.reduced_gradient, basic, strict=True)]
    columns = [
        Column("k", range(len(basic))),
        Column("Objective", np.asarray(trace.fun)),
        Column("Violation", [float(f"{v:.1e}") for v in trace.violation]),
        Column(vector(variables), [vector(x) for x in flat(trace.x, 1)]),
        Column("Basic", list(map(members, basic))),
        Column("Nonbasic", list(map(members, ~basic))),
        Column("Reduced gradient", reduced),
        Column("Step", [*(float(f"{step:.4g}") for step in trace.step[:-1]), ""]),
        Column("Basis change", [*changes, ""]),
    ]
    from_middle = np.abs(np.arange(len(basic)) - 0.5 * (len(basic) - 1))
    return Report([table(columns, max_rows, from_middle)])
