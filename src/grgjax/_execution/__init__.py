"""How solves are mapped over batches, cores and devices."""
