"""One self-contained HTML page that reads like the results section of a paper."""
