"""Mirror descent, and learning from the advice of experts."""
