"""A survey's archive, which remembers its plans, runs, releases and key.

It finds the arguments about the past for the other commands, and records what they did.
``entries.py`` is the folder, ``periods.py`` what follows from it, and ``runs.py`` the way in.
"""
