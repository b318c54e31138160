"""Watching and stopping a direct call, in each of the ways that one is run."""

import functools
import os
import signal
import threading
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm
from helpers import compilations, rosenbrock, visited
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import Status, solve
from jaxsqp._src.interface import execution

START = np.full(8, -1.0)
MIX = np.random.default_rng(0).normal(size=(200, 200)) / 200**0.5


def ball(x):
    return x @ x - 9


def costly(x):
    """The same valley, beside busywork that makes Python drive the loop."""
    work = jax.lax.fori_loop(0, 3, lambda _, a: jnp.tanh(a @ MIX), MIX * x[0])
    return rosenbrock(x) + 1e-30 * work.sum()


WAYS = {
    "slices": (rosenbrock, {}),
    "stages": (costly, {}),
    "interior": (rosenbrock, {"method": "interior"}),
}


@pytest.fixture(params=WAYS)
def run(request):
    f, own = WAYS[request.param]
    return lambda **keywords: solve(f, ball, START, **own, **keywords)


def test_a_callback_sees_every_iterate_once_and_changes_nothing(run):
    seen = []
    sol, plain = run(callback=seen.append), run(history=True)
    assert sol.success and sol.iterations == plain.iterations
    assert [int(s.iterations) for s in seen] == list(range(sol.iterations + 1))
    assert_allclose([s.x for s in seen], visited(plain, "x"), atol=1e-5)
    assert_allclose([s.fun for s in seen], [rosenbrock(s.x) for s in seen], atol=1e-12)
    assert seen[1].status == Status.RUNNING and "under way" in str(seen[1])


def test_true_stops_the_solve_at_the_best_point_and_nothing_else_does(run):
    seen = []
    sol = run(callback=lambda s: seen.append(s) or s.iterations == 4)
    assert (sol.status, sol.success, sol.iterations) == (Status.STOPPED, False, 4)
    assert sol.fun == min(s.fun for s in seen) and ball(sol.x) <= 0
    assert run(callback=lambda _: 17).success and run(callback=lambda s: (s.x, True)).success


def test_an_interrupt_carries_the_best_point(run):
    def interrupt(sol):
        if sol.iterations == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        run(callback=interrupt)
    best = caught.value.solution
    assert best.status == Status.STOPPED and best.iterations == 3
    assert best.fun < rosenbrock(START) and ball(best.x) <= 0


def test_a_time_limit_leaves_out_compilation_and_still_judges_the_start(run):
    jax.clear_caches()
    assert run(time_limit=1.5, max_iter=3).status == Status.MAX_ITER
    with compilations() as seen:
        sol = run(time_limit=0)
    assert sol.status == Status.TIME_LIMIT and "time limit" in sol.message and not seen
    assert sol.fun <= rosenbrock(START) and ball(sol.x) <= 0


def test_verbose_and_the_bar(capsys):
    sol = solve(rosenbrock, ball, START, verbose=True, progress=True)
    printed = capsys.readouterr()
    notice, header, *lines = printed.out.splitlines()
    assert notice.startswith("Compiling") and header.split()[-1] == "seconds"
    assert [int(line.split()[0]) for line in lines] == list(range(sol.iterations + 1))
    assert "compiling" in printed.err and f"{sol.iterations} iterations" in printed.err


def test_a_signal_ends_the_work_of_a_solve_that_nobody_watches():
    calls = []

    def f(x):
        jax.debug.callback(lambda: (calls.append(1), time.sleep(0.01)))
        return rosenbrock(x)

    def interrupt():
        while len(calls) < 20:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # which a background job lacks
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(f, None, np.full(40, -1.0), max_iter=10**6)
    assert caught.value.solution.status == Status.STOPPED
    count = len(calls)
    time.sleep(0.2)
    assert len(calls) == count


def test_a_tiny_solve_that_outlasts_its_passes_goes_on_in_slices(monkeypatch):
    monkeypatch.setattr(execution, "WHOLE_PASSES", 3)
    sol = solve(lambda x: rosenbrock(x) + 1, None, [-1.2, 1.0, 0.5])
    assert sol.success
    assert_allclose(sol.x, 1, atol=1e-6)


def test_a_fit_takes_them_too():
    residuals = lambda x: jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    fit = jaxsqp.least_squares(residuals, None, [-1.2, 1], callback=lambda s: s.iterations == 2)
    assert (fit.status, fit.iterations) == (Status.STOPPED, 2)


@pytest.mark.parametrize(
    ("keywords", "instead"),
    [
        ({"callback": print}, "history"),
        ({"time_limit": 1}, "max_iter"),
        ({"progress": True}, "verbose"),
    ],
)
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_a_transformation_says_what_to_use_instead(transform, keywords, instead):
    with pytest.raises(ValueError, match=f"inside jit.*{instead}"):
        transform(lambda x: solve(jnp.sum, None, x, **keywords).x)(jnp.ones(2))


@pytest.mark.parametrize(
    "keywords", [{"callback": 3}, {"time_limit": -1}, {"time_limit": "1"}, {"time_limit": np.nan}]
)
def test_mistakes(keywords):
    with pytest.raises((TypeError, ValueError), match=next(iter(keywords))):
        solve(rosenbrock, None, START, **keywords)


def test_multistart_says_what_to_use_instead():
    with pytest.raises(TypeError, match="single solve.*max_iter"):
        jaxsqp.multistart(rosenbrock, None, START[None], time_limit=1)


def test_a_bar_that_tqdm_is_told_to_hide(monkeypatch):
    monkeypatch.setattr("tqdm.auto.tqdm", functools.partial(tqdm.tqdm, disable=True))
    assert solve(rosenbrock, ball, START, progress=True).success


def test_a_new_placement_compiles_outside_the_time_limit():
    for start in (START, jax.device_put(START, jax.devices()[0])):
        assert solve(rosenbrock, ball, start, time_limit=1, max_iter=3).status == Status.MAX_ITER


def test_an_interrupt_before_any_evaluation_carries_no_point(monkeypatch):
    monkeypatch.setattr(execution._Call, "advance", mock.Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(rosenbrock, ball, START, time_limit=1)
    assert caught.value.solution is None


def test_a_history_that_no_memory_holds_is_refused():
    with pytest.raises(ValueError, match="history"):
        solve(rosenbrock, None, np.ones(10**6), history=True, max_iter=10**7)


def test_debug_nans_blames_the_users_own_operation():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        solve(lambda x: jnp.log(-1 - x**2), None, 1.0)
