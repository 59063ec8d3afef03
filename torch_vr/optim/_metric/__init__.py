"""The preconditioner of ``precondition=True``, called the *metric* M in the code."""
