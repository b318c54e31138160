"""What a whole solve costs by each method, roughly, in entries computed: a billion take a second.

`python -m benchmarks choice` measures how well these predict.
"""

from jaxsqp._src.model.functions import Functions
from jaxsqp._src.model.structure import DenseStructure
from jaxsqp._src.options import Settings

# Newton's method takes about this many steps at any size. BFGS takes one for each variable.
NEWTON_STEPS = 25
# The limited-memory method forgets, so where the condition is poor it takes this many for each.
LIMITED_STEPS = 3
# The interior method's start and test, and its longer compilation, count as this much.
NEWTON_OVERHEAD = 4e6
# A BFGS step goes over its n × n factors this often, and once more for each equality.
BFGS_PASSES = 4
# A limited-memory step goes over its vectors this often, and once for each pair of constraints.
LIMITED_PASSES = 100
# Dense algebra is affordable up to this much in a solve, which takes as long as compiling one.
AFFORDABLE = 4e9
# A fit's own Hessian model divides the steps by this.
FIT_SAVING = 27


def active_set(functions: Functions, settings: Settings) -> float:
    passes = BFGS_PASSES + (0 if settings.exact else functions.equalities)
    return functions.n * (functions.jacobian_work + passes * functions.n**2)


def limited_memory(functions: Functions) -> float:
    passes = LIMITED_PASSES + functions.constraint_count**2
    return LIMITED_STEPS * functions.n * (functions.jacobian_work + passes * functions.n)


def newton_step(whole: float) -> float:
    """The work of each step, in an interior solve that takes this much in all."""
    return (whole - NEWTON_OVERHEAD) / NEWTON_STEPS


def affords_bfgs(functions: Functions) -> bool:
    return BFGS_PASSES * functions.n**3 < AFFORDABLE * (FIT_SAVING if functions.residuals else 1)


def affords_dense_newton(functions: Functions, settings: Settings) -> bool:
    """Second derivatives of a loop keep every pass for every variable, and are slow to compile.
    Those of a kink say nothing, where BFGS learns from it. A fit, and a solve that asks for exact
    Hessians, have Newton's steps in the active-set method."""
    is_simulator = functions.calls_back or not functions.primitives.isdisjoint(("scan", "while"))
    has_newton = functions.residuals is not None or settings.exact
    is_wanted = settings.real_time or not (is_simulator or functions.may_have_kinks or has_newton)
    return is_wanted and DenseStructure().work(functions) <= newton_step(AFFORDABLE)
