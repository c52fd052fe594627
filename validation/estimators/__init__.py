"""Cases with known truth for each method."""
