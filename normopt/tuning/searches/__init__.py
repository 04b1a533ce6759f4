"""Searches from many starts, at free order or in a form, with the bounds that end them."""
