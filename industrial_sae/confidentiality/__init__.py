"""Keep each enterprise's figures in doubt, in any set of sums of establishments.

enterprises.py    Which enterprise owns each establishment
grid.py           Any tables, as sums of the same atoms
contributions.py  What the largest enterprises hold of each cell, and so which cells are sensitive
attacker.py       Who attacks, and the moves that must stay possible
protection.py     Secondary suppression: it finds those moves, by network.py or programme.py
identities.py     How variables that add up can change together in a move
verification.py   Protects a group of variables that hide the same cells, and checks the moves
deadline.py       The time limit
noise.py, key.py  The other way: move the data, and hide almost nothing
"""
