"""What helps to predict or to regroup: the register, the previous run, further groupings."""
