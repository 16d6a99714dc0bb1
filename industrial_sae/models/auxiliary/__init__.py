"""What is known of each establishment beyond its cell and its employment."""
