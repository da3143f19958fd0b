"""Student's t, as the distribution of one row of a multivariate t. It is predicted, not fitted."""

import numpy as np
from scipy import special

from robustmix.calculus import Array, Dual, Numeric, safe_exp
from robustmix.families.base import Moments, Point
from robustmix.families.gaussian import Gaussian

LOG_DF = 2  # its own number for a third predictor


class Student(Gaussian):
    name = "t"

    def __init__(self, df: float) -> None:
        self.df = df

    def moments(self, at: Point) -> Moments:
        normal = super().moments(at)
        widening = Dual(np.inf)
        if self.df > 2:
            widening = Dual(self.df / (self.df - 2), {LOG_DF: -2 * self.df / (self.df - 2) ** 2})
        return Moments(normal.mean, normal.variance * widening, normal.score_factor)

    def cdf(self, y: Array, at: Point) -> Array:
        return special.stdtr(self.df, (y - at.theta) * safe_exp(-at.tau))

    def quantile(self, level: Numeric, at: Point) -> Array:
        return at.theta + safe_exp(at.tau) * special.stdtrit(self.df, level)
