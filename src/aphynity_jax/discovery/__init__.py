"""The search for the missing term as a formula."""
