"""The figures in the docs, from the results of the last runs."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

IMAGES = Path(__file__).parent.parent / "docs" / "images"
DPI = 110


def _throughput(results: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    ax = figure.subplots()
    solvers = list(dict.fromkeys(solver for row in results.values() for solver in row))
    colours = dict(
        zip(
            solvers,
            ["#c2410c", "#fb923c", "#1e3a8a", "#3b82f6", "#93c5fd", "#9ca3af", "#0f766e"],
            strict=False,
        )
    )
    width = 0.85 / len(solvers)
    for place, row in enumerate(results.values()):
        times = {
            solver: entry["microseconds"]
            for solver, entry in row.items()
            if np.isfinite(entry["microseconds"])
        }
        positions = place + width * (np.arange(len(times)) - (len(times) - 1) / 2)
        bars = ax.bar(
            positions, list(times.values()), width, color=[colours[solver] for solver in times]
        )
        ax.bar_label(bars, fmt="{:,.0f}", fontsize=7, rotation=90, padding=2)
    for solver in solvers:
        ax.bar(0, np.nan, color=colours[solver], label=solver)
    ax.set(
        yscale="log",
        ylabel="µs per right answer (lower is better)",
        xticks=range(len(results)),
        xticklabels=list(results),
    )
    ax.set_ylim(5, 8 * ax.get_ylim()[1])
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _profile(results: dict[str, Any]) -> Figure:
    """Dolan and Moré's performance profile, on iterations."""
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    ax = figure.subplots()
    solvers = [solver for solver in next(iter(results.values())) if "float32" not in solver]
    costs = np.array(
        [
            [row[s]["iterations"] + 1 if row[s]["verdict"] == "solved" else np.inf for s in solvers]
            for row in results.values()
        ]
    )
    factors = np.geomspace(1, 64, 300)
    for solver, cost in zip(solvers, costs.T, strict=True):
        within = np.isfinite(cost) & (cost <= factors[:, None] * costs.min(axis=1))
        ax.step(factors, within.mean(axis=1), where="post", label=solver)
    ax.set_xscale("log", base=2)
    ax.set(
        xlabel="iterations, as a multiple of the best solver's",
        ylabel=f"share of {len(results)} problems solved",
        ylim=(0, 1.02),
        xlim=(1, 64),
    )
    ax.xaxis.set_major_formatter("{x:.0f}")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return figure


def draw(folder: Path) -> None:
    for suite, image, figure in (
        ("batches", "throughput", _throughput),
        ("cutest", "profile", _profile),
    ):
        if (folder / f"{suite}.json").exists():
            figure(json.loads((folder / f"{suite}.json").read_text())).savefig(
                IMAGES / f"{image}.png", dpi=DPI
            )
