"""The internal model: poles on the stability boundary that a weight and the controller have in common."""
