"""The forms that a controller can be asked to have, and the family of parameters behind each."""
