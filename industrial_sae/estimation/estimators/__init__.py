"""The estimators that a run can choose. Start at choosing.py; base.py has what each must give.

They are published.py, pooled.py and robust.py, the last being the recommended preset's.
references.py fits the recommended model, which every one of them needs for its robust errors.
"""
