"""The six tables and four figures of the paper."""
