"""What is proved or decided: the certificate, Lipschitz bounds, small gain, the assumptions and Theorem 2."""
