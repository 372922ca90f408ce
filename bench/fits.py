"""Fits as a skilled user writes them in NumPy, on one computer that holds all the rows."""

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import expit

BLOCK = 1024  # Rows that stay in the cache while they are weighted and multiplied.


def normal_equations(X, y):
    return dposv(X.T @ X, X.T @ y)[1]


def newton(X, y, tol):
    """Logistic regression with a ridge of one. It has no line search, and checks nothing."""
    dim = X.shape[1]
    x, identity = np.zeros(dim), np.eye(dim)
    rows = len(X) if len(X) < 4 * BLOCK else BLOCK
    blocks = [(X[k : k + rows], y[k : k + rows]) for k in range(0, len(X), rows)]
    while True:
        gradient, hessian = x, identity
        for A, b in blocks:
            p = expit(A @ x)
            J = A * np.sqrt(p - p * p)[:, None]
            gradient, hessian = gradient + (p - b) @ A, hessian + J.T @ J
        step = dposv(hessian, gradient)[1]
        x = x - step
        if abs(step).max() < tol * abs(x).max():
            return x
