"""What a kernel is: its parameters, its tree, and its derivatives."""
