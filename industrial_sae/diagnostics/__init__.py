"""What deserves a look, read from the inputs and the finished figures. It moves no figure.

diagnose.py is the one stage that calls the rest.
"""
