"""Ways to review a run before signing it: the audit, explanations, the report and call-backs."""
