"""Two models whose figures must never change, so this folder is closed.

It imports nothing from the credibility or the logistic model.

The *first method* is the first version of the recommended one. The totals of the default preset
rest on it wherever they go beyond Eustat's method: in their size measure, their link to the
previous period, and the balancing of identities. Runs from before format 4 need it for what their
tables cannot give. No error or interval comes from it. The *pooled model* is the estimator of that
name. docs/methods/first-model.md describes both.
"""
