"""The layered-flow MILP of one chain, solved by HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp


def layered_optimum(unary, legs, distance, capacity=1, seconds=np.inf):
    """x[j, s] puts VNF j on s; y[j, s, t] carries the unit of flow from layer j to the next.

    None if HiGHS has no proof after `seconds`.
    """
    n, size = unary.shape
    eye, ones = sparse.identity(size), np.ones((1, size))
    layers = sparse.identity(n - 1)
    this, following = (sparse.kron(sparse.eye(n - 1, n, k), eye) for k in (0, 1))
    rows = sparse.bmat(
        [
            [sparse.kron(sparse.identity(n), ones), None],
            [sparse.kron(np.ones((1, n)), eye), None],
            [-this, sparse.kron(layers, sparse.kron(eye, ones))],
            [-following, sparse.kron(layers, sparse.kron(ones, eye))],
        ],
        format="csr",
    )
    flow = np.zeros(2 * (n - 1) * size)
    low = np.concatenate([np.ones(n), np.zeros(size), flow])
    high = np.concatenate([np.ones(n), np.broadcast_to(capacity, size), flow])
    cost = np.concatenate([unary.ravel(), np.outer(legs, distance).ravel()])
    upper = np.ones(len(cost))
    if np.all(np.equal(capacity, 1)):
        upper[n * size :] = np.tile(1 - np.eye(size).ravel(), n - 1)
    result = milp(
        cost,
        constraints=LinearConstraint(rows, low, high),
        integrality=np.arange(len(cost)) < n * size,
        bounds=Bounds(0, upper),
        options={"mip_rel_gap": 0, "time_limit": seconds},
    )
    assert result.success or seconds < np.inf, result.message
    return result.fun if result.success else None
