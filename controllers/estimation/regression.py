"""This module holds the recursive Bayesian linear regression that branch_flow.py fits to each stretch of lines.

There are four unknowns θ, with a Gaussian prior of mean zero and covariance C. Two are wanted: the errors of a
resistance and of a reactance. Two are nuisance parameters: the voltmeters' offset and the loads' relative error.
Samples y = aᵀ·θ + noise are summed into the normal equations, H = Σ a·aᵀ / variance and h = Σ a·y / variance, and

    θ = C·(I + H·C)⁻¹·h.

This form needs no inverse of C, which may be singular. The algebra is written out so that kernels can inline it.
"""

from typing import NamedTuple

from controllers import parameters
from grid_models.arrays import Row
from grid_models.compiled import inlined

#: A factor on the diagonal of H. Without it, round-off in a long sum of similar samples could pass for information.
_RIDGE = 1 + 10 * parameters.ROUND_OFF


class RegressionSample(NamedTuple):
    """This is one equation: value = offset·by_offset + load·by_load + r·by_r + x·by_x + noise."""

    by_offset: float
    by_load: float
    by_r: float
    by_x: float
    value: float


class Prior(NamedTuple):
    """This is the prior covariance C: the variances of the offset and the load error, and the 2×2 block of r and x."""

    offset: float
    load: float
    rr: float
    rx: float
    xx: float


class PosteriorUpdate(NamedTuple):
    """This is what the data say about any quantity whose prior covariance with r and x is c = (c_r, c_x).

    That quantity's estimate is c·(score_r, score_x), and its variance falls by cᵀ·[[rr, rx], [rx, xx]]·c. This is how
    the result for a whole stretch is shared among its lines.
    """

    score_r: float
    score_x: float
    rr: float
    rx: float
    xx: float


class Regression(Row):
    """This is the state of one regression: its four estimates, and its normal equations.

    A field of two letters is a weighted sum of products, of o (offset), l (load), r, x and v (value).
    """

    offset: float
    load: float
    r: float
    x: float
    count: float  #: the number of samples so far
    misfit: float  #: the recent mean square of the residual
    oo: float
    ol: float
    or_: float
    ox: float
    ov: float
    ll: float
    lr: float
    lx: float
    lv: float
    rr: float
    rx: float
    rv: float
    xx: float
    xv: float


@inlined
def residual(fit: Regression, sample: RegressionSample) -> float:
    """Return a sample's residual: its value minus what the estimates in `fit` predict."""
    nuisances = fit.offset * sample.by_offset + fit.load * sample.by_load
    return sample.value - nuisances - fit.r * sample.by_r - fit.x * sample.by_x


@inlined
def add_sample(fit: Regression, sample: RegressionSample, variance: float, keep: float) -> None:
    """Add `sample`, whose noise has `variance`, to the normal equations. `keep` is the forgetting factor."""
    weight = 1 / variance
    by_offset = weight * sample.by_offset
    by_load = weight * sample.by_load
    by_r = weight * sample.by_r
    by_x = weight * sample.by_x
    fit.oo = keep * fit.oo + by_offset * sample.by_offset
    fit.ol = keep * fit.ol + by_offset * sample.by_load
    fit.or_ = keep * fit.or_ + by_offset * sample.by_r
    fit.ox = keep * fit.ox + by_offset * sample.by_x
    fit.ov = keep * fit.ov + by_offset * sample.value
    fit.ll = keep * fit.ll + by_load * sample.by_load
    fit.lr = keep * fit.lr + by_load * sample.by_r
    fit.lx = keep * fit.lx + by_load * sample.by_x
    fit.lv = keep * fit.lv + by_load * sample.value
    fit.rr = keep * fit.rr + by_r * sample.by_r
    fit.rx = keep * fit.rx + by_r * sample.by_x
    fit.rv = keep * fit.rv + by_r * sample.value
    fit.xx = keep * fit.xx + by_x * sample.by_x
    fit.xv = keep * fit.xv + by_x * sample.value


@inlined
def solve(fit: Regression, prior: Prior) -> PosteriorUpdate:
    """Set the estimates in `fit` to the posterior mean under `prior`, and return the update that the data give.

    The two nuisance parameters are eliminated first, which leaves 2×2 normal equations H·(r, x) = h.
    """
    var_o = prior.offset / (1 + prior.offset * fit.oo * _RIDGE)
    ll = fit.ll * _RIDGE - var_o * fit.ol * fit.ol
    lr = fit.lr - var_o * fit.ol * fit.or_
    lx = fit.lx - var_o * fit.ol * fit.ox
    lv = fit.lv - var_o * fit.ol * fit.ov
    var_l = prior.load / (1 + prior.load * ll)
    rr = fit.rr * _RIDGE - var_o * fit.or_ * fit.or_ - var_l * lr * lr
    rx = fit.rx - var_o * fit.or_ * fit.ox - var_l * lr * lx
    xx = fit.xx * _RIDGE - var_o * fit.ox * fit.ox - var_l * lx * lx
    rv = fit.rv - var_o * fit.or_ * fit.ov - var_l * lr * lv
    xv = fit.xv - var_o * fit.ox * fit.ov - var_l * lx * lv

    # With the prior's covariance C, the update is (I + H·C)⁻¹ times h and H.
    det_h = rr * xx - rx * rx
    det_c = prior.rr * prior.xx - prior.rx * prior.rx
    inverse = 1 / (1 + rr * prior.rr + 2 * rx * prior.rx + xx * prior.xx + det_h * det_c)
    fitted_r = xx * rv - rx * xv  # the least-squares solution with no prior, times det H
    fitted_x = rr * xv - rx * rv
    update = PosteriorUpdate(
        score_r=(rv + prior.xx * fitted_r - prior.rx * fitted_x) * inverse,
        score_x=(xv + prior.rr * fitted_x - prior.rx * fitted_r) * inverse,
        rr=(rr + det_h * prior.xx) * inverse,
        rx=(rx - det_h * prior.rx) * inverse,
        xx=(xx + det_h * prior.rr) * inverse,
    )
    fit.r = prior.rr * update.score_r + prior.rx * update.score_x
    fit.x = prior.rx * update.score_r + prior.xx * update.score_x
    fit.load = var_l * (lv - lr * fit.r - lx * fit.x)
    fit.offset = var_o * (fit.ov - fit.ol * fit.load - fit.or_ * fit.r - fit.ox * fit.x)
    return update
