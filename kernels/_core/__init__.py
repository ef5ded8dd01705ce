"""What a kernel is: its parameters, its traits, and its derivatives."""
