"""The quadratic subproblem: its rows, its Hessian and its solution."""
