"""Draw the README's picture: python docs/pictures.py"""

from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import grgjax as grg


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    fun = lambda x: (x[0] - 2.3) ** 2 + 2 * (x[1] - 0.25) ** 2
    constraints = [
        grg.le(lambda x: (x[0] / 2) ** 2 + (x[1] / 1.1) ** 2 - 1),
        grg.ge(lambda x: jnp.sum((x - jnp.array([-0.1, 0.0])) ** 2) - 0.55**2),
    ]
    solution = grg.minimize(fun, [-2.1, 1.0], constraints=constraints, trace=True)
    print(grg.report(solution, log=True))
    figure, ax = pyplot.subplots(figsize=(6.4, 3.3), layout="constrained")
    grg.plot.path(
        solution, fun, constraints=constraints, xlim=(-2.6, 2.8), ylim=(-1.35, 1.35), ax=ax
    )
    ax.set(aspect="equal", xlabel="", ylabel="", xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    figure.savefig(Path(__file__).with_name("path.png"), dpi=125)


if __name__ == "__main__":
    main()
