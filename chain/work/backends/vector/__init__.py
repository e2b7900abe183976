"""The CPU kernels for graphs. They give the bits of `tensor_reference.py`, in far fewer passes over memory.

A kernel here is a Python function that runs once, to write LLVM's vector instructions; Numba compiles and
caches what it wrote. So the order of every operation is ours, and the formulas in `numerics` serve as they
are, on 16 numbers at a time instead of a whole array.

- `language.py` is the small language that kernels are written in. Start there. `values.py` has its
  registers and pointers.
- `row_kernels.py` has the sums, softmax, layer norm, functions of one number, dropout and Adam. They compile
  for any processor, and `rows.py` checks their arguments and calls them.
- `panels.py` rounds and packs the operands of a product, and `product_kernel.py` multiplies them, with the
  instructions that `dots.py` has for each processor. `overflows.py` keeps those of AVX2 exact.
  `products.py` plans the memory and calls the kernel.
"""
