"""What a design must meet, tied to one problem. Each kind of constraint is one class in one file."""
