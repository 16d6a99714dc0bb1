"""Excel reads a CSV file as UTF-8 only after a byte order mark, which some programs trip over."""


class CsvStyle:
    for_excel = False  # the command line's --excel-csv
