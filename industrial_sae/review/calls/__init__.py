"""The list of calls for the office: screen, and the workbook that a clerk fills in."""
