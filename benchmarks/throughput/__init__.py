"""Verified solves per second on batches of the five families."""
