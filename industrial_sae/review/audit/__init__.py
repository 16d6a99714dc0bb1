"""The audit: checks that are worked out again from the stored estimates."""
