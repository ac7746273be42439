"""The learning problem written out in dense NumPy and in CVXPY, to test the trainer against."""

import cvxpy as cp
import numpy as np


class Dense:
    """The problem with explicit matrices. Every pixel has a feature vector, shared or not."""

    def __init__(self, model, noisy, clean):
        count, side = len(noisy), noisy.shape[-1]
        difference = np.eye(side, k=1) - np.eye(side)
        difference[-1] = 0
        self.grad = np.stack([np.kron(difference, np.eye(side)), np.kron(np.eye(side), difference)])
        sigma = (noisy - clean).square().mean((1, 2, 3)).sqrt()
        z = model.features(noisy, sigma).reshape(count, len(model.A), -1)
        self.z = z.expand(-1, -1, side**2).mT.numpy()
        self.noisy, self.clean = (x.reshape(count, -1).numpy() for x in (noisy, clean))
        self.target = np.linalg.norm(self.gradient(self.clean), axis=1)
        self.constant = (np.sum((self.noisy - self.clean) ** 2) - np.sum(self.noisy**2)) / 2 / count

    def gradient(self, u):
        return np.einsum("kij,nj->nki", self.grad, u)

    def divergence(self, v):
        return -np.einsum("kij,nki->nj", self.grad, v)

    def alpha(self, A):
        return np.einsum("npa,ab,npb->np", self.z, A, self.z)

    def objective(self, A, v):
        u = self.noisy + self.divergence(v)
        return (np.sum(u**2) / 2 + np.sum(self.alpha(A) * self.target)) / len(u) + self.constant

    def subproblem(self, A, v, lam):
        """The paper's Ã, ṽ and D."""
        count = len(v)
        field = self.gradient(self.noisy + self.divergence(v))
        size = np.linalg.norm(field, axis=1)
        moments = np.einsum("np,npa,npb->ab", self.target - size, self.z, self.z) / count
        values, vectors = np.linalg.eigh(A - moments / lam)
        new_A = (vectors * values.clip(0)) @ vectors.T
        new_v = field * (self.alpha(new_A) / np.where(size > 0, size, 1))[:, None]
        linear = np.sum(self.alpha(A - new_A) * self.target) - np.sum(field * (v - new_v))
        return new_A, new_v, linear / count - lam / 2 * np.sum((A - new_A) ** 2)

    def algorithm_2(self, steps, lam, line_search):
        count, pixels, size = self.z.shape
        A, v, residuals = np.zeros((size, size)), np.zeros((count, 2, pixels)), []
        for _ in range(steps):
            new_A, new_v, residual = self.subproblem(A, v, lam)
            bound = 8 / count / 2 * (np.sum((v - new_v) ** 2) + np.sum((A - new_A) ** 2))
            exact = np.sum(self.divergence(v - new_v) ** 2) / 2 / count
            descent = residual + lam / 2 * np.sum((A - new_A) ** 2)
            step = min(1, descent / 2 / (exact if line_search else bound))
            A, v = A + step * (new_A - A), v + step * (new_v - v)
            residuals.append(residual)
        return A, residuals

    def optimum(self, penalty=0.0):
        count, pixels, size = self.z.shape
        A = cp.Variable((size, size), PSD=True)
        down, right = cp.Variable((count, pixels)), cp.Variable((count, pixels))
        outer = np.einsum("npa,npb->npab", self.z, self.z).reshape(count * pixels, -1)
        alpha = outer @ cp.vec(A, order="C")
        u = self.noisy - down @ self.grad[0] - right @ self.grad[1]
        lengths = cp.norm(cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")]), axis=0)
        mean = (cp.sum_squares(u) / 2 + alpha @ self.target.ravel()) / count
        problem = cp.Problem(cp.Minimize(mean + penalty * cp.trace(A)), [lengths <= alpha])
        return problem.solve(cp.CLARABEL) + self.constant
