"""Threads, processes, BLAS and memory."""

from skcara._runtime.blas import single_threaded_blas
from skcara._runtime.memory import block_budget, can_spare, require_memory, working_memory
from skcara._runtime.tasks import progress_bar, run_tasks
