"""The reduced-gradient iteration: one `init`/`step` pair over flat, fixed-shape arrays."""
