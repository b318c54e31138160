"""Speed and robustness beside other solvers. Run `python -m benchmarks --help`."""
