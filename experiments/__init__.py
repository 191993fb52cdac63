"""The experiments, tables and figures of the APHYNITY paper."""
