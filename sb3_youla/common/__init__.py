"""What the other packages share: files, logs, and finding the loop behind an env."""
