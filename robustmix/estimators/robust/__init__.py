"""What ``method="robust"`` decides from the data: which rows to use, and how strict to be.

`pilot` runs the four steps of docs/robust.md, which are extensions of the published estimators:

1. `distances` and `leverage_groups` find the rows with outlying covariates. The rest are the bulk.
2. `strictness` chooses the bisquare's tuning constant.
3. `agreement` tells good leverage points from bad.
4. `ends` checks the ends of each covariate.

`exclusion` applies the outcome to any rows, `root_choice` picks a mixture's root, and `misfit`
warns of a wrong family.

Thresholds marked "tuned" were set by simulation, on the designs of benchmarks/robustness.py. Each
trades resistance to outliers against efficiency or false alarms on clean data.
"""
