"""The results of Sabău and Martins as public functions."""
