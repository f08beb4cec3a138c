"""The loop at its point of rest: its linearisation, its frequency response and its classical margins."""
