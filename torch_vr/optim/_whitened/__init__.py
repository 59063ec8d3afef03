"""`WhitenedAdam`: its direction, the whitening of that direction, and the length of its step."""
