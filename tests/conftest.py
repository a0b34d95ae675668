import jax

import grgjax as grg

grg.tune_cpu(devices=2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
