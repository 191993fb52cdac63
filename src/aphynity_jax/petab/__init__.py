"""PEtab problems, with their SBML models, as an ordinary physics and data."""
