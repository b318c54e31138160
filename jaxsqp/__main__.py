"""`python -m jaxsqp`: solve the paper's Table 1 and print the results beside its figures."""

import sys

import jax

from jaxsqp import solve
from jaxsqp._src.options import Method
from jaxsqp._src.tools.table1 import TABLE_1

# The relative error in f that counts as the right answer.
ACCURACY = 1e-7
METHODS: tuple[Method, ...] = "active-set", "luo2011"


def _main() -> int:
    print("Table 1 of Luo, Zhu, He and Long (2011). Each solve first compiles for some seconds.\n")
    print(f"{'':8}{'':>5}" + "".join(f"{title:>24}" for title in ("paper", *METHODS)))
    print(f"{'problem':8}{'n,m':>5}" + f"{'iter':>8}{'f':>16}" * 3)
    wrong = []
    for name, problem in TABLE_1.items():
        size = f"{len(problem.start)},{len(problem.g(problem.start))}"
        paper = f"{problem.paper_iterations:8}{problem.paper_value:16.9f}"
        print(f"{name:8}{size:>5}{paper}", end="", flush=True)
        for method in METHODS:
            sol = solve(problem.f, problem.g, list(problem.start), method=method)
            print(f"{int(sol.iterations):8}{float(sol.fun):16.9f}", end="", flush=True)
            if not (sol.success and abs(sol.fun / problem.optimum - 1) <= ACCURACY):
                wrong.append(f"{name} by {method} missed {problem.optimum}. {sol.message}")
        print()
    all_right = f"Every result is within {ACCURACY:g} of the known optimum, relatively."
    print("", *(wrong or [all_right]), sep="\n")
    print("The paper's value for HS30 is below the true minimum, which is 1.")
    return bool(wrong)


if __name__ == "__main__":
    with jax.enable_x64():
        sys.exit(_main())
