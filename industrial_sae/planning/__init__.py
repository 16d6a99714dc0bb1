"""Plan and draw next year's sample. docs/methods/planning.md has the formulas.

frame.py         the directory, with each unit's expected value and its chance to answer
allocation.py    the inclusion probabilities that give the least error
drawing.py       permanent random numbers, rotation, and the draw
plan.py          those steps together; result.py stores the result
"""
