"""The public tables. Start at publish.py.

tables/    What a table is: its groupings, its rows, and the run's figures for them
released/  What is public already, and how the run has changed since
figures/   What may be shown of each row, under suppression or noise
formats/   The files, which are written from that alone

quality.py is the quality report, area_page.py one area's page, and office_statement.py what only
the office is told. marks.py has the columns and marks that they share.
"""
