"""A linear regression with four unknowns and a prior on each, fed a sample at a time.

Two unknowns are wanted: the errors of a resistance and of a reactance. Two are nuisances: an offset and a load's error.
"""

from typing import NamedTuple

from controllers import parameters
from grid_models.arrays import Row
from grid_models.compiled import inlined

#: A factor on the diagonal, where round-off in a long sum of like samples could pass for information.
_RIDGE = 1 + 10 * parameters.ROUND_OFF


class Sample(NamedTuple):
    """value = offset·by_offset + load·by_load + r·by_r + x·by_x."""

    by_offset: float
    by_load: float
    by_r: float
    by_x: float
    value: float


class Prior(NamedTuple):
    """The covariance of the unknowns around zero. It may be singular."""

    offset: float
    load: float
    rr: float
    rx: float
    xx: float


class Finding(NamedTuple):
    """What the data say of anything that has the prior covariance c = (c_r, c_x) with r and x.

    Its estimate is c·(pull_r, pull_x), and its variance falls by cᵀ·[[rr, rx], [rx, xx]]·c.
    """

    pull_r: float
    pull_x: float
    rr: float
    rx: float
    xx: float


class Regression(Row):
    """The estimates, and the normal equations: sums of products of o(ffset), l(oad), r, x and v(alue)."""

    offset: float
    load: float
    r: float
    x: float
    count: float
    misfit: float  #: the recent mean square of value less prediction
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
def miss(fit: Regression, sample: Sample) -> float:
    """The value less its prediction."""
    nuisances = fit.offset * sample.by_offset + fit.load * sample.by_load
    return sample.value - nuisances - fit.r * sample.by_r - fit.x * sample.by_x


@inlined
def add_sample(fit: Regression, sample: Sample, variance: float, keep: float) -> None:
    """Add a sample, and keep the share `keep` of the earlier ones."""
    weight = 1 / variance
    by_offset, by_load = weight * sample.by_offset, weight * sample.by_load
    by_r, by_x = weight * sample.by_r, weight * sample.by_x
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
def solve(fit: Regression, prior: Prior) -> Finding:
    """Set the estimates. The nuisances are eliminated first, and leave the normal equations H·(r, x) = h."""
    var_o = prior.offset / (1 + prior.offset * fit.oo * _RIDGE)
    ll, lr = fit.ll * _RIDGE - var_o * fit.ol * fit.ol, fit.lr - var_o * fit.ol * fit.or_
    lx, lv = fit.lx - var_o * fit.ol * fit.ox, fit.lv - var_o * fit.ol * fit.ov
    var_l = prior.load / (1 + prior.load * ll)
    rr = fit.rr * _RIDGE - var_o * fit.or_ * fit.or_ - var_l * lr * lr
    rx = fit.rx - var_o * fit.or_ * fit.ox - var_l * lr * lx
    xx = fit.xx * _RIDGE - var_o * fit.ox * fit.ox - var_l * lx * lx
    rv = fit.rv - var_o * fit.or_ * fit.ov - var_l * lr * lv
    xv = fit.xv - var_o * fit.ox * fit.ov - var_l * lx * lv

    # With the prior's covariance C, the finding is (1 + H·C)⁻¹ times h and H.
    det_h, det_c = rr * xx - rx * rx, prior.rr * prior.xx - prior.rx * prior.rx
    inverse = 1 / (1 + rr * prior.rr + 2 * rx * prior.rx + xx * prior.xx + det_h * det_c)
    fitted_r, fitted_x = xx * rv - rx * xv, rr * xv - rx * rv  # least squares alone, times det H
    finding = Finding(
        pull_r=(rv + prior.xx * fitted_r - prior.rx * fitted_x) * inverse,
        pull_x=(xv + prior.rr * fitted_x - prior.rx * fitted_r) * inverse,
        rr=(rr + det_h * prior.xx) * inverse,
        rx=(rx - det_h * prior.rx) * inverse,
        xx=(xx + det_h * prior.rr) * inverse,
    )
    fit.r = prior.rr * finding.pull_r + prior.rx * finding.pull_x
    fit.x = prior.rx * finding.pull_r + prior.xx * finding.pull_x
    fit.load = var_l * (lv - lr * fit.r - lx * fit.x)
    fit.offset = var_o * (fit.ov - fit.ol * fit.load - fit.or_ * fit.r - fit.ox * fit.x)
    return finding
