"""The parts of an update, which turn a gradient estimate into a change of the parameters."""
