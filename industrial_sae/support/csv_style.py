"""Excel reads a CSV file as UTF-8 only after a byte order mark, which some programs trip over."""


class CsvStyle:
    """The style says whether every CSV file gets a byte order mark."""

    for_excel = False  # the command line's --excel-csv
