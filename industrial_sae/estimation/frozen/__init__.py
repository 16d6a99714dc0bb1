"""The first version of the method, which must never change.

The totals of the published preset rest on it wherever they go beyond Eustat's method: in their
size measure, their link to the previous period, and the balancing of identities. Runs from before
format 4 need it for what their tables cannot give. No error or interval comes from here.
"""
