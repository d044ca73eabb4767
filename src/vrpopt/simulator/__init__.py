"""What the `vrpopt` command is made of: study files, simulator runs and their results.

The interface is the command and the study file. Nothing here is public.
"""
