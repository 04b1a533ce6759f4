"""Lower bounds over controllers of every order. Each gives its value with the name of its proof."""
