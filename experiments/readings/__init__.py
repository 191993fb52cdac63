"""Long runs of the `paper` preset, which show what its schedule does when it is left to itself."""
