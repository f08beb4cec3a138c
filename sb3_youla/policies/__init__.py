"""SB3 policies around the networks. Saved models name these modules: do not move them."""
