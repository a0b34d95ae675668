import re
from dataclasses import replace
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import grgjax as grg
from grgjax._reports.entries import names


def tables(report):
    """Each table of the HTML, as {first cell: {heading: cell}}."""
    root = ElementTree.fromstring(report._repr_html_().replace("<br>", " "))
    found = [[[c.text or "" for c in row] for row in t.iter("tr")] for t in root.iter("table")]
    return [{row[0]: dict(zip(head, row, strict=True)) for row in rows} for head, *rows in found]


def test_the_answer_as_text(example):
    report = grg.report(example.solution)
    heading, variables, constraints = str(report).split("\n\n")
    assert repr(report) == str(report)
    assert heading.startswith("OPTIMAL") and "Objective -0.5625," in heading
    assert variables.splitlines()[2:] == [
        "x          0.25      0    inf                         0",
        "y         0.375      0    inf                         0",
    ]
    assert constraints.splitlines() == [
        "Constraint  Value  Lower  Upper  Slack  Status       Shadow price",
        "----------  -----  -----  -----  -----  -----------  ------------",
        "labour      0.875   -inf      1  0.125  not binding             0",
        "steel           1   -inf      1      0  binding              -0.5",
    ]


def test_a_variable_on_its_bound_shows_its_reduced_gradient(example):
    x = tables(grg.report(example.solve(most=5.0)))[0]["x"]
    assert (x["Value"], x["Status"], x["Reduced gradient"]) == ("0", "at lower", "1")


def test_an_infeasible_result_names_its_rows_and_gives_no_prices(example):
    report = grg.report(example.solve(most=-1.0), max_rows=1)
    assert "Violated: steel\n" in str(report) and "1 more not shown" in str(report)
    (row,) = tables(report)[1].values()
    assert (row["Constraint"], row["Slack"], row["Status"]) == ("steel", "-1", "VIOLATED")
    assert "Shadow price" not in row


def test_invalid_input_is_reported(example):
    solution = example.solve(most=np.nan)
    report = grg.report(solution)
    assert str(report).startswith("INVALID_INPUT")
    assert "No value can meet the limits of: steel\n" in str(report)
    assert tables(report)[1]["labour"]["Status"] == "not evaluated"
    with pytest.raises(ValueError, match="never started"):
        grg.report(solution.trace)


def test_names_stay_text_and_columns_stay_aligned(example):
    keys = "<b>R&D</b>\n", "鉄鋼"
    solution = replace(example.solution, x=dict(zip(keys, [0.25, 0.375], strict=True)))
    assert list(tables(grg.report(solution))[0]) == [r"<b>R&D</b>\n", "鉄鋼"]
    first, second = str(grg.report(solution)).split("\n\n")[1].splitlines()[2:]
    assert len(first) == len(second) + 2


def test_names_follow_the_pytree():
    assert names("x", np.zeros((1, 2))) == ["x[0,0]", "x[0,1]"]
    assert names("x", [0.0, {"a": 0.0}]) == ["x[0]", "x[1].a"]
    assert names("x", {"flow": {"in": np.zeros(1)}, "none": np.zeros(0)}) == ["flow.in[0]"]


def test_the_log_is_the_textbooks(example):
    (log,) = tables(grg.report(example.solution, log=True))
    points = ["(0, 0)", "(0.5, 0)", "(0.3333, 0.3333)", "(0.25, 0.375)"]
    assert [row["(x, y)"] for row in log.values()] == points
    assert (log["0"]["Basic"], log["0"]["Nonbasic"]) == ("labour, steel", "x, y")
    assert (log["0"]["Step"], log["0"]["Basis change"]) == ("0.5", "in: x; out: labour")
    assert log["2"]["Reduced gradient"] == "(0.1111, -0.5556)"


def test_a_bare_trace_numbers_its_slacks_and_keeps_both_ends(example):
    (log,) = tables(grg.report(example.solution.trace, max_rows=2))
    assert list(log) == ["0", "3"] and log["0"]["Basic"] == "s[0], s[1]"


def test_a_batch_is_summarised_by_status(batch):
    (summary,) = tables(grg.report(batch))
    found = {status: (row["Count"], row["First indices"]) for status, row in summary.items()}
    assert found == {
        "OPTIMAL": ("2", "0, 2"),
        "INFEASIBLE": ("1", "1"),
        "INVALID_INPUT": ("1", "3"),
    }
    square = jax.tree.map(lambda a: a.reshape(2, 2, *a.shape[1:]), batch)
    assert tables(grg.report(square))[0]["OPTIMAL"]["First indices"] == "(0, 0), (1, 0)"


def test_a_multistart_lists_its_optima(wells):
    optima, statuses = tables(grg.report(wells))
    assert [row["Starts"] for row in optima.values()] == ["2", "1"]
    assert statuses["OPTIMAL"]["Count"] == "3"


def test_no_constraints_means_no_table_of_them(wells):
    assert len(tables(grg.report(wells.best))) == 1


def test_a_linear_program_has_ranges():
    solution = grg.linprog([120, 100], [[2, 2], [5, 3]], [8, 15], maximize=True)
    variables, rows = tables(grg.report(solution))
    assert (variables["x[1]"]["Cost from"], variables["x[1]"]["Cost to"]) == ("72", "120")
    assert [rows["ub[0]"][k] for k in ("Shadow price", "Limit from", "Limit to")] == [
        "35",
        "6",
        "10",
    ]


def test_mistakes_are_named(example, batch):
    solution = example.solution
    for call, error, message in [
        (lambda: grg.report(solution.x), TypeError, "must be a Solution"),
        (lambda: grg.report(None), TypeError, "trace=True"),
        (lambda: grg.report(replace(solution, trace=None), log=True), ValueError, "trace=True"),
        (lambda: grg.report(batch.trace), ValueError, "a batch"),
        (lambda: grg.report(solution, max_rows=0), ValueError, "max_rows"),
        (lambda: jax.jit(grg.report)(solution), TypeError, "concrete"),
    ]:
        with pytest.raises(error, match=re.escape(message)):
            call()
