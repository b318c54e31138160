"""Run benchmarks and draw their figures. Run nothing else meanwhile."""

import argparse
import importlib
import json
import os
from pathlib import Path

SUITES = (
    "batches",
    "latency",
    "first_call",
    "control",
    "real_time",
    "sparse",
    "wide",
    "bounded",
    "choice",
    "fits",
    "lockstep",
    "portfolio",
    "scaling",
    "derivatives",
    "shortcuts",
    "cutest",
)
RESULTS = Path(__file__).with_name("results")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}; by default all"
    )
    parser.add_argument(
        "--device", choices=["cpu", "cuda", "rocm", "tpu"], default="cpu", help="where jaxsqp runs"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suite {', '.join(unknown)}")
    os.environ["JAX_PLATFORMS"] = arguments.device
    RESULTS.mkdir(exist_ok=True)
    for suite in arguments.suites or SUITES:
        results = importlib.import_module(f"benchmarks.{suite}").report()
        (RESULTS / f"{suite}.json").write_text(json.dumps(results, indent=1))
    importlib.import_module("benchmarks.figures").draw(RESULTS)


if __name__ == "__main__":
    main()
