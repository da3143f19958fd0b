"""A robust zero-inflated fit to real data, as `make demo` runs it."""

import robustmix.formula.api as rmf
from robustmix import datasets

nmes = datasets.load("nmes")
formula = "visits ~ chronic + health + gender | chronic + insurance"
result = rmf.zeroinfl(formula, nmes, family="negbin").fit(method="robust")
print(result.summary())
print(result.outliers().head())
