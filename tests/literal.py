"""Diday's §2 as printed: slow, sharing nothing with the package, every R computed from the rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh


class Factors(NamedTuple):
    """The kernel of a cluster. `fitted` is √λ b = V₂₂⁻¹ V₂₁ a, eq. (13)."""

    eigenvalues: np.ndarray  # (m,)
    a: np.ndarray  # (p, m)
    fitted: np.ndarray  # (q, m)


@dataclass
class Paper:
    """The data of §2.1. `members` is always a mask over the rows."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    m: int
    center: bool = True
    floor: float = 0.0  # not in the paper: the least weight that a cluster must keep

    def rows(self, members):
        """Xᵢ′, Yᵢ′ and the diagonal of Mᵢ; centred on these very rows, if at all (§2.3.2)."""
        x, y, w = self.x[members], self.y[members], self.weights[members]
        if self.center:
            x, y = x - w @ x / w.sum(), y - w @ y / w.sum()
        return x, y, w

    def cross_products(self, members):
        """V₁₁, V₂₂ and V₂₁."""
        x, y, w = self.rows(members)
        return (x.T * w) @ x, (y.T * w) @ y, (y.T * w) @ x

    def factors(self, members):
        """The leading eigenvectors of V₁₁⁻¹ V₁₂ V₂₂⁻¹ V₂₁ (Corollary 1)."""
        v11, v22, v21 = self.cross_products(members)
        regression = np.linalg.solve(v22, v21)
        values, vectors = eigh(v21.T @ regression, v11)
        a = vectors[:, ::-1][:, : self.m]
        return Factors(values[::-1][: self.m], a, regression @ a)

    def kernels(self, labels):
        """The mapping g."""
        return [self.factors(labels == i) for i in range(labels.max() + 1)]

    def r(self, members, factors):
        """Rᵢ of eq. (10), summed over the axes as in eq. (14)."""
        x, y, w = self.rows(members)
        xi = x @ factors.a
        return np.sum(w @ (xi - y @ factors.fitted) ** 2 / (w @ xi**2))

    def criterion(self, labels):
        """W(g(P), P), eq. (14)."""
        return sum(self.r(labels == i, kernel) for i, kernel in enumerate(self.kernels(labels)))

    def similarity(self, z, members, factors):
        """D of eqs. (6) and (7), summed over the axes, for a row outside a non-centred cluster."""
        x, y, w = self.rows(members)
        norm = w @ (x @ factors.a) ** 2
        delta = w @ (x @ factors.a - y @ factors.fitted) ** 2 / norm
        xi = self.x[z] @ factors.a
        error = xi - self.y[z] @ factors.fitted
        return np.sum((error**2 - delta * xi**2) / (norm / self.weights[z] + xi**2))

    def change(self, z, members, factors):
        """Rᵢ⁺ − Rᵢ for a row outside the cluster, Rᵢ⁻ − Rᵢ for one inside."""
        after = members.copy()
        after[z] = not members[z]
        return self.r(after, factors) - self.r(members, factors)

    def destination(self, z, labels, kernels):
        """The cluster whose D̄ (§2.3.2) is least and negative, or else the row's own.

        By Lemma 1 this is rule (8) in the non-centred case.
        """
        own = labels[z]
        if self.weights[labels == own].sum() - self.weights[z] < self.floor:
            return own
        changes = np.array([self.change(z, labels == i, a) for i, a in enumerate(kernels)])
        d = changes + changes[own]
        d[own] = 0
        return d.argmin() if d.min() < 0 else own

    def restless_rows(self, labels):
        """The rows that step 3 would move."""
        kernels = self.kernels(labels)
        return [z for z, own in enumerate(labels) if self.destination(z, labels, kernels) != own]

    def run(self, start, block_size):
        """The four steps of §2.3.3. Returns the start and the partition after each cycle."""
        n = len(start)
        partitions = [start]
        while len(partitions) < 2 or (partitions[-1] != partitions[-2]).any():
            labels = partitions[-1].copy()
            for first in range(0, n, block_size):
                kernels = self.kernels(labels)
                for z in range(first, min(first + block_size, n)):
                    labels[z] = self.destination(z, labels, kernels)
            partitions.append(labels)
        return partitions

    def likelihood_criterion(self, labels):
        """Not Diday's: Σᵢ πᵢ [log|C₁₁| + log|C₂₂| + Σⱼ log(1 − λᵢⱼ) − 2 log πᵢ]."""
        total = 0.0
        for i, kernel in enumerate(self.kernels(labels)):
            size = self.weights[labels == i].sum()
            share = size / self.weights.sum()
            v11, v22, _ = self.cross_products(labels == i)
            spread = sum(np.linalg.slogdet(v / size).logabsdet for v in (v11, v22))
            total += share * (spread + np.log1p(-kernel.eigenvalues).sum() - 2 * np.log(share))
        return total
