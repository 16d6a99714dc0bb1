"""The parts of a self-contained HTML page: template, charts and checks. Knows no run."""
