"""Benchmarks of grgjax beside its peers. Run each as `python -m benchmarks.<name>`."""
