"""What people look at: text pages, HTML, charts and progress."""
