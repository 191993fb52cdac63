"""What `explain` finds where the answer is known."""
