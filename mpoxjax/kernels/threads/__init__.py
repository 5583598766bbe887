"""A compiler that gives each lane a thread of a GPU, with its time loop inside.

XLA starts a GPU kernel for every few operations, and asks the host at every turn of a
loop. Keeping a whole path in one thread's registers avoids both (Utkarsh and others,
"Automated translation and accelerated solving of differential equations on multiple GPU
platforms"). XLA cannot make such a kernel, so this package does:

    a function of one lane -> jaxpr -> LLVM -> PTX for a GPU, or code for the host

Start at `launch.py`. `translation.py` walks the jaxpr, and writes its instructions into
the `Code` of `code.py`. `machines.py` has LLVM compile them.
"""
