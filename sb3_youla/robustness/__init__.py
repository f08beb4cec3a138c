"""Attacks, Lipschitz bounds, certificates and checks of the assumptions."""
