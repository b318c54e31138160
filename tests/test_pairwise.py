"""Features in pairs. Sharding needs two devices, and so a process of its own."""

import pairwise
import pytest
from helpers import ROOT, output_of, start_python

pytestmark = pytest.mark.slow
ROWS = pairwise.combinations(0)
# Each process takes under a minute.
SHARES = 6


@pytest.mark.parametrize(
    "row",
    [row for row in ROWS if not row["sharded"]],
    ids=lambda row: ", ".join(filter(None, row.values())),
)
def test_on_one_device(row):
    pairwise.check(row)


@pytest.mark.parametrize("share", range(SHARES))
def test_on_two_devices(share):
    rows = [row for row in ROWS if row["sharded"]][share::SHARES]
    code = f"import pairwise; assert not pairwise.faults({rows})"
    output_of(start_python("-c", code, cwd=ROOT / "tests", JAX_NUM_CPU_DEVICES="2"))
