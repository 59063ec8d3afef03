"""The methods that minimise a `Problem`, the choice between them, and the loop that runs them."""
