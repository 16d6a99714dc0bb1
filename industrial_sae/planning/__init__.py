"""Plan and draw next year's sample. docs/planning.md has the formulas.

frame.py         the directory, and what this year's survey knows of it
anticipation.py  each unit's expected value, how far off that may be, and its chance to answer
allocation.py    the inclusion probabilities that give the least error
drawing.py       permanent random numbers, rotation, and the draw
plan.py          those steps together; folder.py stores the result
"""
