"""Near copies: finding the blocks that are alike, and choosing which of them the others are coded against."""
