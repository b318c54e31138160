"""Features in pairs. Sharding needs two devices, and so a process of its own."""

import pairwise
import pytest
from helpers import ROOT, output_of, start_python

ROWS = pairwise.combinations(0)
SHARDED = """
import pairwise
assert not pairwise.faults([row for row in pairwise.combinations(0) if row["sharded"]])
"""


@pytest.mark.parametrize(
    "row",
    [row for row in ROWS if not row["sharded"]],
    ids=lambda row: ", ".join(filter(None, row.values())),
)
def test_on_one_device(row):
    pairwise.check(row)


def test_on_two_devices():
    output_of(start_python("-c", SHARDED, cwd=ROOT / "tests", JAX_NUM_CPU_DEVICES="2"))
