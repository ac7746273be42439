"""What CPU kernels are built from: vector packs, their compiler and cache, and threads."""
