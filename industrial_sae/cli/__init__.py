"""The command line parses arguments and writes to the terminal."""
