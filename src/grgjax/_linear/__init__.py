"""Linear, linear fractional and separable programming, on one simplex loop."""
