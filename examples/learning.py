"""Learn what an investor believes from their portfolios, by gradient descent through the solve."""

import jax
import jax.numpy as jnp

import grgjax as grg

grg.tune_cpu()
jax.config.update("jax_enable_x64", True)


def portfolio(returns: jax.Array, risks: jax.Array) -> jax.Array:
    utility = lambda weights: returns @ weights - jnp.sum(risks * weights**2)
    invested = grg.eq(lambda weights: weights.sum() - 1)
    return grg.maximize(utility, jnp.full(4, 0.25), lower=0.0, upper=0.6, constraints=invested).x


portfolios = jax.vmap(portfolio, in_axes=(None, 0))
markets = jax.random.uniform(jax.random.key(0), (64, 4), minval=0.2, maxval=2.0)
true_returns = jnp.array([0.3, 0.1, -0.1, -0.3])
observed = portfolios(true_returns, markets)


@jax.jit
@jax.value_and_grad
def misfit(returns: jax.Array) -> jax.Array:
    return jnp.mean((portfolios(returns, markets) - observed) ** 2)


returns = jnp.zeros(4)
for step in range(101):
    loss, gradient = misfit(returns)
    returns -= 5.0 * gradient
    if step % 25 == 0:
        print(f"step {step:3}  loss {loss:.1e}  returns {returns.round(3)}")
