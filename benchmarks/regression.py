"""Statuses, costs and iterations beside those of another commit, family by family.

    python -m benchmarks.regression COMMIT [METHOD ...]

It times nothing, so the machine need not be quiet. It exits with 1 if any family got worse.
"""

import argparse
import io
import itertools
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np

from benchmarks import families
from benchmarks.timing import isolated

ROOT = Path(__file__).parent.parent
METHODS = "active-set", "interior", "limited-memory"
FAMILIES = families.Families(
    families.COSTS | families.HARD_COSTS, families.SETS | families.HARD_SETS
)
MEMBERS = 40
# Costs that differ by less than this share are the same.
SAME_COST = {"float64": 1e-6, "float32": 1e-3}
# Rounding alone sends a few members to another minimum or status. A family is worse if it loses
# more members than this on balance, or if its iterations grow by more than this factor.
LOST_MEMBERS, MORE_ITERATIONS = 3, 1.15

Results = dict[str, np.ndarray]


def measure(method: str, dtype: str, source: str) -> dict[str, list[float]]:
    import jaxsqp

    assert Path(jaxsqp.__file__).is_relative_to(source), f"{jaxsqp.__file__} was imported instead"
    with jax.enable_x64(dtype == "float64"):
        found = families.solved(FAMILIES, FAMILIES.members(MEMBERS, dtype), method)
    return {key: found[key].tolist() for key in ("success", "iterations", "cost")}


def _results(method: str, dtype: str, source: Path) -> Results:
    """With a row for each family."""
    found = isolated(measure, method, dtype, str(source), first_on_path=source)
    return {key: np.reshape(values, (-1, MEMBERS)) for key, values in found.items()}


def compared(old: Results, new: Results, same_cost: float) -> Results:
    """By family. Iterations count only where both reach the same cost."""
    both = old["success"] & new["success"]
    rise = np.where(both, (new["cost"] - old["cost"]) / (1 + abs(old["cost"])), 0)
    lost = np.sum((old["success"] & ~new["success"]) | (rise > same_cost), axis=1)
    won = np.sum((new["success"] & ~old["success"]) | (rise < -same_cost), axis=1)
    same = both & (abs(rise) <= same_cost)
    before, after = (np.sum(own["iterations"], axis=1, where=same) + 1 for own in (old, new))
    is_worse = (lost - won > LOST_MEMBERS) | (after > MORE_ITERATIONS * before)
    return {"lost": lost, "won": won, "iterations": after / before, "is_worse": is_worse}


def _show(label: str, table: Results) -> None:
    ratio = np.exp(np.mean(np.log(table["iterations"])))
    print(
        f"{label}: lost {table['lost'].sum()}, won {table['won'].sum()}, iterations × {ratio:.3f}"
    )
    for k in np.flatnonzero(table["is_worse"]):
        lost, won, ratio = (table[key][k] for key in ("lost", "won", "iterations"))
        print(f"    worse: {FAMILIES.names[k]}: lost {lost}, won {won}, iterations × {ratio:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regression", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("methods", nargs="*", default=METHODS, help=f"any of {', '.join(METHODS)}")
    arguments, is_worse = parser.parse_args(), False
    archive = subprocess.check_output(["git", "archive", arguments.commit, "jaxsqp"], cwd=ROOT)
    print(f"{len(FAMILIES.names)} families of {MEMBERS}, beside {arguments.commit}")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for method, dtype in itertools.product(arguments.methods, SAME_COST):
            old, new = (_results(method, dtype, source) for source in (Path(folder), ROOT))
            table = compared(old, new, SAME_COST[dtype])
            _show(f"{method}, {dtype}", table)
            is_worse |= bool(table["is_worse"].any())
    sys.exit(is_worse)


if __name__ == "__main__":
    main()
