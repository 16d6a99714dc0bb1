"""Numbers, codes and names as people write them."""
