"""What `fit`, `identify` and `replay` share: a model beside a log."""
