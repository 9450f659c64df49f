"""The matrix exponential and the φ functions, for large batches of small matrices.

They give the exact step of a linear SDE. With ``φ0(z) = exp(z)``, the φ functions of exponential
integrators (Hochbruck and Ostermann, 2010) are::

    φk(z) = Σ_{j ≥ 0} z^j / (j + k)! = ∫_0^1 exp((1 - s) z) s^(k-1) / (k - 1)! ds
    φ1(z) = (exp(z) - I) / z,   φ2(z) = (φ1(z) - I) / z,   φ3(z) = (φ2(z) - I/2) / z
"""

import math

import torch
from torch import Tensor

from pyro_isb._support.linalg import identity_like, inverse

_GAMMA = 1 - 0.5**0.5  # makes the rational approximation of the exponential L-stable
_MAX_DOUBLINGS = 16
_SUBSAMPLE_SIZE = 50  # about this many matrices of a batch decide the number of doublings
_ENTRYWISE_UP_TO = 4  # matrices up to this size are multiplied faster without matmul


def exponentials(
    z: Tensor, noise: Tensor | None = None, *, higher: bool, precision: int
) -> tuple[Tensor, ...]:
    """Return ``exp(z)`` and the φ functions of matrices ``z``, by scaling and squaring.

    Here ``φk(z) = Σ_{j ≥ 0} z^j / (j + k)!``, so that ``φ1(z) = (exp(z) - I) / z``. At
    ``w = z / 2^n`` the exponential is replaced by the L-stable rational approximation
    ``R(w) = (I + (1 - 2γ) w) (I - γ w)⁻²``, with ``γ = 1 - 1/√2``. The start is then
    ``φ1 = (R - I) / w``, ``φ2 = φ1 / 2``, ``φ3 = φ1 / 6`` and ``C = φ1 Q φ1ᵀ / 2^n``, and the
    argument is doubled ``n`` times, with ``E = exp(w)``::

        φ1(2w) = (E + I) φ1(w) / 2
        φ2(2w) = ((E + I) φ2(w) + φ1(w)) / 4
        φ3(2w) = ((E + I) φ3(w) + φ2(w) + φ1(w) / 2) / 8
        C(2w)  = C(w) + E C(w) Eᵀ

    Args:
        z: The drift's Jacobian times the step's length, ``[*batch, d, d]``.
        noise: ``Q``, the diffusion's covariance per unit of time, times the step's length.
        higher: Whether to return ``φ2(z)``, ``φ3(z)`` and ``φ1(z / 2)`` too.
        precision: The number of extra doublings, for more accuracy.

    Returns:
        In float64: ``exp(z)`` and ``φ1(z)``; then ``φ2(z)``, ``φ3(z)`` and ``φ1(z / 2)`` if
        ``higher``; then, if ``noise`` is given, the transition's covariance
        ``C = ∫_0^1 exp(s z) Q exp(s z)ᵀ ds``.
    """
    z, noise = (z, None) if noise is None else torch.broadcast_tensors(z, noise)
    # A nonlinear ODE step's truncation error is far above float32's rounding error.
    use_float32 = higher and noise is None
    doublings = max(_num_doublings(z, noisy=noise is not None) - use_float32, 1) + precision
    identity = identity_like(z)
    resolvent = _batch_contiguous(inverse(torch.add(identity, z, alpha=-_GAMMA / 2**doublings)))
    resolvent, identity = (part.float() if use_float32 else part for part in (resolvent, identity))
    squared = _product(resolvent, resolvent)
    exp = resolvent.lerp(squared, 1 / _GAMMA - 1)
    phi1 = resolvent.lerp(squared, 1 - _GAMMA)
    phi2, phi3, phi1_half = (phi1 / 2, phi1 / 6, phi1) if higher else (phi1,) * 3
    if noise is not None:
        noise = _product(_product(phi1, _batch_contiguous(noise)), phi1.mT) / 2**doublings
    for _ in range(doublings):
        exp_plus_identity = exp + identity
        if higher:
            phi3 = (_product(exp_plus_identity, phi3) + phi2).add(phi1, alpha=0.5) / 8
            phi2 = (_product(exp_plus_identity, phi2) + phi1) / 4
        if noise is not None:
            noise = noise + _product(_product(exp, noise), exp.mT)
        phi1_half = phi1
        phi1 = _product(exp_plus_identity, phi1) / 2
        exp = _product(exp, exp)
    results = [exp, phi1, phi2, phi3, phi1_half] if higher else [exp, phi1]
    if noise is not None:
        results.append(noise)
    return tuple(part.double() for part in results)


def _num_doublings(z: Tensor, *, noisy: bool) -> int:
    """Return an ``n`` for which the rational approximation of ``exp(z / 2^n)`` is accurate.

    It is ``ceil(log2 r) + 4``, clipped, where ``r²`` is the 98% quantile, among about 50 of the
    matrices, of ``Σ |λ|²`` over the eigenvalues λ of ``z``, which do not depend on the coordinates'
    units. A fast decay needs to be resolved only for a noise covariance. So unless ``noisy``, each
    term is ``max(Im(λ)² + max(Re(λ), 0)², min(|λ|², 1))``: only oscillation and growth count in
    full.
    """
    z = z.detach().flatten(0, -3) if z.dim() > 2 else z.detach()[None]
    z = z[:: len(z) // _SUBSAMPLE_SIZE | 1].nan_to_num(0, 0, 0)
    eigenvalues = torch.linalg.eigvals(z) if z.shape[-1] > 1 else z[..., 0] + 0j
    modulus_squared = eigenvalues.abs().square()
    undamped = eigenvalues.imag.square() + eigenvalues.real.clamp_min(0).square()
    terms = undamped.maximum(modulus_squared if noisy else modulus_squared.clamp_max(1))
    squared_norms = terms.sum(-1).nan_to_num(0, 0)
    norm = float(squared_norms.kthvalue(math.ceil(0.98 * len(squared_norms))).values) ** 0.5
    return min(max(math.ceil(math.log2(norm + 1e-30)) + 4, 3 if noisy else 1), _MAX_DOUBLINGS)


def _batch_contiguous(matrices: Tensor) -> Tensor:
    """Return the same matrices ``[*batch, d, d]``, in the memory layout that multiplies fastest.

    For small ``d`` the batch dimensions vary fastest, so that entrywise products vectorise.
    """
    if matrices.shape[-1] > _ENTRYWISE_UP_TO:
        return matrices.contiguous()
    return matrices.movedim((-2, -1), (0, 1)).contiguous().movedim((0, 1), (-2, -1))


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right``, as a sum of outer products if the matrices are small."""
    if left.shape[-1] > _ENTRYWISE_UP_TO:
        return left @ right
    columns, rows = left.split(1, -1), right.split(1, -2)
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total = torch.addcmul(total, column, row)
    return total
