"""The stations' filters as a controller: connecting, shortening, and the one check."""
