"""Solve on PETSc, in one process or across MPI ranks. Nothing here is imported until a user asks for either."""
