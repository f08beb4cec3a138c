"""What is proved: the filter that keeps the margins for any weights, the certificate, and the theorem's assumptions."""
