"""Missing cells: their distribution given the rest, also where later means depend on them."""
