"""The paper's three systems: physical families and simulators."""
