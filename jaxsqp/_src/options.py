"""The solver's settings."""

import dataclasses
from typing import Literal, get_args

Method = Literal["auto", "active-set", "interior", "limited-memory", "luo2011"]
Hessian = Literal["auto", "bfgs", "lbfgs", "exact"]
FailedDerivative = Literal["nan", "zero"]
Schedule = Literal["auto", "sequential", "lockstep"]

# Typical problems need 5 to 50 iterations; ill-conditioned fits with BFGS need hundreds.
DEFAULT_MAX_ITER = 500


def _check_choice(name: str, value: object, choices: object) -> None:
    if not (isinstance(value, str) and value in get_args(choices)):
        allowed = " or ".join(map(repr, get_args(choices)))
        raise ValueError(f"{name}={value!r} is not a known option. Use {allowed}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Settings that few problems need, passed as `solve(..., options=Options(...))`.

    Attributes:
        epsilon0: the paper's ε₀, the first activity threshold of `method="luo2011"`.
        alpha: the paper's α, its sufficient-decrease fraction.
        tau: the paper's τ, the order of its inward correction.
        schedule: how `vmap` runs a batch: "sequential", "lockstep", or "auto" for
            sequential on CPU and lockstep on accelerators.
        single_kernel: on CPU, compile a small problem's whole solve into one kernel.
    """

    epsilon0: float = 0.5
    alpha: float = 0.25
    tau: float = 2.25
    schedule: Schedule = "auto"
    single_kernel: bool = True

    def __post_init__(self) -> None:
        _check_choice("schedule", self.schedule, Schedule)
        for name, low, high in (("epsilon0", 0, 1), ("alpha", 0, 0.5), ("tau", 2, 3)):
            if not low < getattr(self, name) < high:
                raise ValueError(
                    f"{name}={getattr(self, name)!r} is outside the range in which the method "
                    f"converges. Choose a value strictly between {low} and {high}."
                )


@dataclasses.dataclass(frozen=True)
class Covariance:
    """How a fit's covariance is to be found."""

    absolute_sigma: bool
    is_robust: bool


@dataclasses.dataclass(frozen=True)
class Settings:
    """Every choice that changes the compiled program. A method never sees "auto"."""

    method: Method
    hessian: Hessian
    failed_derivative: FailedDerivative
    history_rows: int  # 0 when no history is kept
    verbose: bool
    options: Options
    on_host: bool = False  # the functions are a SciPy script's, and each call of them is costly
    watched: bool = False  # Python is shown each iterate
    covariance: Covariance | None = None
    smooths: bool = False  # the derivative is that of a point on the central path
    real_time: bool = False  # no remedies, and the last iterate is the answer

    @property
    def is_dense(self) -> bool:
        return self.method in ("active-set", "luo2011")

    @property
    def shows_iterates(self) -> bool:
        return bool(self.history_rows) or self.verbose or self.watched

    @property
    def exact(self) -> bool:
        return self.hessian == "exact"

    def __post_init__(self) -> None:
        _check_choice("method", self.method, Method)
        _check_choice("hessian", self.hessian, Hessian)
        _check_choice("failed_derivative", self.failed_derivative, FailedDerivative)
        if self.method == "interior" and self.hessian == "bfgs":
            raise ValueError(
                'method="interior" needs exact Hessians, since a BFGS model would be dense. '
                'Leave hessian at its default, or use method="active-set".'
            )
        is_other_method = self.method not in ("auto", "limited-memory")
        if (self.hessian == "lbfgs" and is_other_method) or (
            self.method == "limited-memory" and self.exact
        ):
            raise ValueError(
                f"method={self.method!r} does not go with hessian={self.hessian!r}. "
                'hessian="lbfgs" is the same as method="limited-memory", so give only one.'
            )
        if not isinstance(self.options, Options):
            raise TypeError(
                f"options is a {type(self.options).__name__}, not a jaxsqp.Options. "
                "Pass options=jaxsqp.Options(...)."
            )
