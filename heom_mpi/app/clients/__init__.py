"""Other programs' DMFT loops, with this solver in them.

``dcore_loop.py`` runs DCore. For each shell and iteration, DCore calls ``dcore_solver.py``, which
starts ``weiss_job.py`` on all ranks.
"""
