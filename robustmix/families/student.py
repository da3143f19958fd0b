"""Student's t, as the distribution of one row of a multivariate t. It is predicted, not fitted."""

import numpy as np
from scipy import special

from robustmix._typing import Array, Numeric
from robustmix.families.base import Moments, Parameters
from robustmix.families.gaussian import Gaussian
from robustmix.numerics.autodiff import Dual, safe_exp

LOG_DF = 2  # its own number for a third predictor


class Student(Gaussian):
    """With z = (y - theta) / exp(tau), f(y) is proportional to (1 + z^2 / df)^(-(df + 1) / 2)."""

    name = "t"
    is_normal = False

    def __init__(self, df: float) -> None:
        self.df = df

    def moments(self, at: Parameters) -> Moments:
        normal = super().moments(at)
        widening = Dual(np.inf)
        if self.df > 2:
            widening = Dual(self.df / (self.df - 2), {LOG_DF: -2 * self.df / (self.df - 2) ** 2})
        return Moments(normal.mean, normal.variance * widening, normal.score_factor)

    def cdf(self, y: Array, at: Parameters) -> Array:
        return special.stdtr(self.df, (y - at.theta) * safe_exp(-at.tau))

    def far_log_tail(self, y: Array, at: Parameters, side: int) -> Array:
        # By symmetry, the upper tail is a lower one.
        return np.log(self.cdf(at.theta - side * (y - at.theta), at).clip(1e-300, None))

    def quantile(self, level: Numeric, at: Parameters) -> Array:
        return at.theta + safe_exp(at.tau) * special.stdtrit(self.df, level)
