"""Threads, processes, BLAS and memory."""
