"""Read numbers, codes and names as people write them."""
