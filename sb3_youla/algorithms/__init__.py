"""The trainers, and the callbacks and vector env that serve every algorithm."""
