"""The parts that turn a gradient estimate into a move of the parameters."""
