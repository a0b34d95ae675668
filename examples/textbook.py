"""Three classical methods and the default, side by side on one small problem."""

import jax

import grgjax as grg

grg.tune_cpu()
jax.config.update("jax_enable_x64", True)

METHODS = {
    "Convex simplex": grg.ConvexSimplex(),
    "Wolfe": grg.Wolfe(),
    "Classical GRG": grg.GRG(grg.directions.SteepestDescent(), grg.searches.GoldenSection()),
    "GRG with Newton's direction": grg.GRG(),
}

fun = lambda x: x[0] ** 2 - x[0] - x[1]
rows = grg.LinearConstraint([[2, 1], [1, 2]], upper=1.0)
for name, method in METHODS.items():
    solution = grg.minimize(fun, [0.25, 0], lower=0, constraints=rows, method=method, trace=True)
    print(f"\n{name}\n{grg.report(solution, log=True)}")
