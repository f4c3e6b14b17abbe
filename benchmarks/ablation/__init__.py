"""What each tuning constant behind `summary()` buys."""
