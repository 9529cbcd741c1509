"""PyTensor Ops over compiled kernels, each with its gradient."""
