"""The heom-mpi commands.

``arguments.py`` defines each command and names its handler, which ``main.py`` calls. A handler
takes the parsed arguments, and returns the exit code.
"""
