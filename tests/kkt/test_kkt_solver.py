"""Scaling, factorising and refining a KKT system, beside NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp._src.kkt import scaling, solver
from jaxsqp._src.kkt.condensed import Dense
from jaxsqp._src.kkt.matrix import Kkt
from jaxsqp._src.sparse.matrix import Symmetric, as_matrix

EPS = np.finfo(float).eps


@jax.jit
def solved(hessian, jacobian, right):
    hessian, jacobian, how = Symmetric.of_dense(hessian), as_matrix(jacobian), Dense()
    scales = scaling.equilibrated(hessian, jacobian)
    matrix = Kkt.scaled(hessian, jacobian, jnp.zeros_like(scales[1]), *scales)
    delta = solver.least_regularisation(EPS, right)
    factors, excess = how.factorise(solver.regularised(how, matrix, delta))
    return solver.for_derivative(how, matrix, factors, right, EPS), excess


def system(rng, n):
    half = rng.normal(size=(n, n))
    return half @ half.T / n + np.eye(n), rng.normal(size=(3, n)), rng.normal(size=n + 3)


@pytest.mark.parametrize("n", [8, 140])
def test_every_component_is_accurate_in_any_units(n):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        hessian, jacobian, right = system(rng, n)
        whole = np.block([[hessian, jacobian.T], [jacobian, np.zeros((3, 3))]])
        units = 10 ** rng.uniform(-8, 8, n + 3)
        scaled = whole * np.outer(units, units)
        found, excess = solved(scaled[:n, :n], scaled[n:, :n], right * units)
        assert found.is_accurate and excess == 0
        assert_allclose(found.solution * units, np.linalg.solve(whole, right), rtol=1e-7)


def test_dependent_equations_are_accurate_only_if_they_agree():
    for seed in range(20):
        hessian, jacobian, right = system(np.random.default_rng(seed), 8)
        jacobian[2], right[-1] = jacobian[0] + jacobian[1], right[-3] + right[-2]
        found = solved(hessian, jacobian, right)[0]
        assert found.is_accurate
        assert_allclose(jacobian @ found.solution[:8], right[8:], rtol=1e-8)
        right[-1] += 1e-4
        assert not solved(hessian, jacobian, right)[0].is_accurate


def test_the_inertia_is_that_of_the_hessian_on_the_null_space():
    jacobian = np.eye(3, 8)
    for place, curves_down in ((0, False), (5, True)):
        hessian = np.diag(np.where(np.arange(8) == place, -1.0, 1.0))
        assert bool(solved(hessian, jacobian, np.ones(11))[1]) == curves_down
