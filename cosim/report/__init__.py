"""Results for people: words, plots, self-contained HTML pages and CSV tables."""
