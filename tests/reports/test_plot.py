import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import grgjax as grg


@pytest.fixture
def ax():
    return FigureCanvasAgg(Figure()).figure.subplots()


def is_grey(ax, point):
    canvas = ax.figure.canvas
    canvas.draw()
    column, row = ax.transData.transform(point).astype(int)
    return np.asarray(canvas.buffer_rgba())[-row, column, :3].astype(int).argmax() == 2


def legend(ax):
    return [entry.get_text() for entry in ax.get_legend().get_texts()]


def test_path_shows_the_iterates_and_shades_what_is_infeasible(example, ax):
    labelled = {"simplex": example.solution}
    assert grg.plot.path(labelled, example.cost, constraints=example.constraints, ax=ax) is ax
    (line,) = (line for line in ax.lines if line.get_label() == "simplex")
    expected = [[0, 0], [0.5, 0], [1 / 3, 1 / 3], [0.25, 0.375]]
    np.testing.assert_allclose(line.get_xydata(), expected, atol=1e-9)
    assert (ax.get_xlabel(), ax.get_ylabel(), legend(ax)) == ("x", "y", ["simplex"])
    assert not is_grey(ax, (0.1, 0.1))
    assert is_grey(ax, (0.5, 0.35)) and is_grey(ax, (-0.1, 0.1))


def test_path_calls_a_black_box_only_within_the_bounds(example, ax):
    points = []
    flat = grg.BlackBox(lambda p: points.append([p["x"], p["y"]]) or 1.0)
    grg.plot.path(example.solution, flat, xlim=(-1, 2), resolution=5, ax=ax)
    assert (len(points), np.min(points), np.max(points)) == (25, 0, 2)
    assert ax.get_xlim() == (-1, 2)


def test_convergence(example, ax):
    grg.plot.convergence(example.solution, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [9 / 16, 5 / 16, 1 / 144, np.nan])
    grg.plot.convergence({"none": example.solve(most=-1.0)}, ax=ax)
    assert ax.get_yscale() == "log" and legend(ax)[-1] == "none: violation"


def test_basins(wells, ax):
    grg.plot.basins(wells, variables=(1, 0), ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, -2], [-1, -1.5]])
    assert legend(ax) == ["-0.10062", "0.099367", "failed"] and ax.get_xlabel() == "x[1]"
    grg.plot.basins(replace(wells, starts=np.nan_to_num(wells.starts)), ax=ax)
    assert len(ax.images) == 1


def test_basins_of_one_variable_are_drawn_against_the_objective(wells, ax):
    best = replace(wells.best, x=wells.best.x[0])
    one = replace(wells, best=best, starts=wells.starts[:, 0], minima=wells.minima[:, 0])
    grg.plot.basins(one, ax=ax)
    np.testing.assert_allclose(ax.lines[2].get_xydata(), [[1.5, wells.values[1]]])


def test_mistakes_are_named(example, batch, wells):
    solution, cost = example.solution, example.cost
    wide = replace(solution, trace=replace(solution.trace, x=np.zeros((61, 3))))
    for call, error, message in [
        (lambda: grg.plot.path(wide, cost), ValueError, "two variables, not 3"),
        (lambda: grg.plot.path(solution, cost, xlim=(1, 0)), ValueError, "xlim must be"),
        (lambda: grg.plot.path(solution, cost, resolution=1), ValueError, "resolution"),
        (lambda: grg.plot.convergence(wells.best), ValueError, "trace=True"),
        (lambda: grg.plot.convergence(batch), ValueError, "a batch"),
        (lambda: grg.plot.convergence(solution.trace), TypeError, "must be a Solution"),
        (lambda: jax.jit(grg.plot.convergence)(solution), TypeError, "concrete"),
        (lambda: grg.plot.basins(solution), TypeError, "grg.multistart"),
        (lambda: grg.plot.basins(wells, variables=(0, 2)), ValueError, "indices below 2"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_a_missing_matplotlib_is_explained(example, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        grg.plot.convergence(example.solution)


def test_importing_loads_neither_matplotlib_nor_scipy_optimize():
    code = "import sys, grgjax; print({'matplotlib', 'scipy.optimize'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
