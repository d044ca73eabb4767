"""What Slurm and Dask do to a job, told apart from what the job's own function does.

Jobs import from here too, so nothing in this package loads NumPy.
"""
