"""Why a solve stopped."""

import enum


class Status(enum.IntEnum):
    """Compares with `Solution.status`. docs/statuses.md says what to do about each."""

    CONVERGED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    STALLED = 4
    NON_FINITE = 5
    INVALID_BOUNDS = 6
    STOPPED = 7
    TIME_LIMIT = 8
    INVALID_PENALTY = 9
    RUNNING = -1  # only a callback sees it
