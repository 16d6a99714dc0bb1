"""Growth rates drawn towards synthetic ones."""
