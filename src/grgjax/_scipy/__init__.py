"""The door from `scipy.optimize.minimize`. SciPy itself is imported only when it is used."""
