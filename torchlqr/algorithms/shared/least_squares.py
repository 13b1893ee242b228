"""Streaming least squares for a plant and its weights, batched over seeds."""

import torch
from torch import Tensor

from torchlqr.control.model import Model
from torchlqr.linalg import lyapunov, smat_layout, svec_layout
from torchlqr.state import Stateful

MOST_WAITING = 256  # rows


class LeastSquares(Stateful):
    """Regression in constant memory: keeps only the R of a QR factorisation of all rows.

    Normal equations would square the condition number, which is large for an unstable plant.
    """

    def __init__(self, like: Tensor, regressors: int, targets: int) -> None:
        """`like` gives the device, and by its length the number of seeds."""
        size = regressors + targets
        self.R = like.new_zeros(len(like), size, size, dtype=torch.float64)
        # A factorisation takes size^3 work however few rows it adds, so a few rows wait here.
        self.waiting = self.R.new_zeros(len(like), min(size, MOST_WAITING), size)
        self.rows = self.rows_waiting = 0
        self._regressors = regressors

    def add(self, regressors: Tensor, targets: Tensor, keep: Tensor | None = None) -> None:
        """Add rows, (seeds, rows, ...), with a constant as the last regressor.

        `keep`, (seeds, rows), says which rows count.
        """
        rows = torch.cat([regressors, torch.ones_like(targets[..., :1]), targets], -1)
        if keep is not None:
            rows = torch.where(keep[..., None], rows, 0.0)
        self.rows += rows.shape[1]
        end = self.rows_waiting + rows.shape[1]
        if end <= self.waiting.shape[1]:
            self.waiting[:, self.rows_waiting : end] = rows
            self.rows_waiting = end
        else:
            self.R, self.rows_waiting = self._factor(rows), 0

    def scales(self) -> Tensor:
        """The root mean square of each regressor, or 1 where that is 0."""
        norms = torch.linalg.vector_norm(self._stacked()[..., : self._regressors], dim=1)
        return torch.where(norms > 0, norms / max(self.rows, 1) ** 0.5, 1.0)

    def solve(self) -> tuple[Tensor, Tensor]:
        """Coefficients (seeds, targets, regressors), and each target's residual deviation."""
        p, R = self._regressors, self._with_ridge()
        solution = torch.linalg.solve_triangular(R[:, :p, :p], R[:, :p, p:], upper=True)
        residual = torch.linalg.vector_norm(R[:, p:, p:], dim=1)
        return solution.mT, residual / max(self.rows - p, 1) ** 0.5

    def covariance(self) -> Tensor:
        """Of the residuals, (seeds, targets, targets)."""
        p = self._regressors
        root = self._with_ridge()[:, p:, p:]
        return root.mT @ root / max(self.rows - p, 1)

    def _with_ridge(self) -> Tensor:
        """A faint ridge sets to zero what the data leave open."""
        p = self._regressors
        ridge = torch.diag_embed(1e-11 * self.scales() * self.rows**0.5)
        ridge = torch.cat([ridge, torch.zeros_like(self.R[:, :p, p:])], -1)
        return self._factor(ridge)

    def _stacked(self, *more: Tensor) -> Tensor:
        return torch.cat([self.R, self.waiting[:, : self.rows_waiting], *more], 1)

    def _factor(self, more: Tensor) -> Tensor:
        return torch.linalg.qr(self._stacked(more), mode="r").R


class Dynamics(LeastSquares):
    """x_next = Ax + Bu + constant. The constant absorbs an operating point away from zero."""

    def __init__(self, like: Tensor, n: int, m: int) -> None:
        super().__init__(like, n + m + 1, n)

    def model(self) -> tuple[Tensor, Tensor, Tensor]:
        """A, B, and the deviation of each state's noise."""
        fit, noise = self.solve()
        n = fit.shape[1]
        return fit[..., :n], fit[..., n:-1], noise

    def as_model(self, seed: int) -> Model:
        """One seed's fit, about the equilibrium that is nearest to the origin."""
        parts = self.solve()[0], self.covariance(), self.scales()[:, :-1]
        fit, D0, sizes = (each[seed].nan_to_num(0.0, 0.0, 0.0).cpu().numpy() for each in parts)
        model = Model.of_state(fit[:, : len(fit)], fit[:, len(fit) : -1], D0)
        return model.at_rest(0 * sizes, sizes + (sizes == 0), fit[:, -1])

    def cost_variance(self, K: Tensor, W: Tensor) -> Tensor:
        """The variance of the average cost under K that the fit leaves open, over its square.

        To first order, an error E in [A B] changes the cost by 2 trace(P E M D F').
        """
        p, R = self._regressors, self._with_ridge()
        root = R[:, p:, p:] / max(self.rows - p, 1) ** 0.5  # of the noise's covariance
        AB = torch.linalg.solve_triangular(R[:, :p, :p], R[:, :p, p:], upper=True).mT[..., :-1]
        M = torch.cat([torch.diag_embed(torch.ones_like(K[:, 0])), -K], 1)
        F, D0 = AB @ M, root.mT @ root
        P, D = (lyapunov(*each, stop_early=K.is_cpu) for each in ((F.mT, M.mT @ W @ M), (F, D0)))
        pairs = torch.nn.functional.pad(M @ D @ F.mT @ P @ root.mT, (0, 0, 0, 1))
        errors = torch.linalg.solve_triangular(R[:, :p, :p].mT, pairs, upper=False)
        return (2 * torch.linalg.matrix_norm(errors) / (P * D0).sum((1, 2))) ** 2


class Costs(LeastSquares):
    """cost = z'Wz + terms of lower order, which absorb an operating point away from zero."""

    def __init__(self, like: Tensor, d: int) -> None:
        super().__init__(like, self.terms(d), 1)
        self._svec = [torch.tensor(each, device=like.device) for each in svec_layout(d)]
        self._smat = [torch.tensor(each, device=like.device) for each in smat_layout(d)]

    @staticmethod
    def terms(d: int) -> int:
        return d * (d + 1) // 2 + d + 1

    @classmethod
    def rows_wanted(cls, d: int) -> int:
        """Costs are nearly free of noise, and a row takes terms^2 work: a large plant uses few."""
        return max(10**8 // cls.terms(d) ** 2, 1)

    def observe(self, z: Tensor, cost: Tensor, keep: Tensor | None = None) -> None:
        """Add pairs z, (seeds, rows, d), with their costs, (seeds, rows)."""
        rows, columns, scales = self._svec
        self.add(torch.cat([z[..., rows] * z[..., columns] * scales, z], -1), cost[..., None], keep)

    def weights(self) -> Tensor:
        places, scales = self._smat
        return self.solve()[0][:, 0, places] * scales


def definite(W: Tensor, scales: Tensor) -> Tensor:
    """The symmetric W with its eigenvalues raised just above zero, whatever the units."""
    shares = W.diagonal(dim1=1, dim2=2).abs() * scales**2
    shares = torch.maximum(shares, 1e-12 * shares.amax(1, keepdim=True))
    units = shares.sqrt() / scales
    units = units[:, None] * units[..., None]
    values, vectors = torch.linalg.eigh((W / units).nan_to_num(0.0, 0.0, 0.0))
    return (vectors * values.clamp(min=1e-9)[:, None]) @ vectors.mT * units
