"""What users read off a fit: summaries, checks, comparisons and plots."""
