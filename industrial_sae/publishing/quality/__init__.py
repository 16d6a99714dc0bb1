"""The quality report that goes out with the tables. docs/publishing.md defines each indicator.

collection.py  Response, over-coverage and editing, from the survey
figures.py     Observed shares, errors, protection, revisions and breaks, from the public tables
report.py      quality.csv, and the page that puts it in words
"""
