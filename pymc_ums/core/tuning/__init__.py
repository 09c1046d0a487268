"""All that happens only before the draws, and the records of what it learns."""
