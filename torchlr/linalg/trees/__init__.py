"""Tree networks as plain arrays, for the tree formats and for the solvers that sweep over them.

Every node holds a matrix whose columns are a basis for the modes below it. The rows of a leaf are
the indices of its mode. The rows of any other node are all combinations of its children's
columns, with the last child running fastest. The root has one column.
"""
