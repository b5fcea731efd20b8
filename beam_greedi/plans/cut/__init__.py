"""The plan for a graph cut: the neighbour graph of all rows, and then one step that holds its ids and edges."""
