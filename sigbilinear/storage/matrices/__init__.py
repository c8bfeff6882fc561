"""A system's matrices from the files of other programs: MATLAB, NumPy and Matrix Market. Nothing is unpickled.

`formats.py` turns files into variables, `naming.py` says which of them is which matrix, and `reading.py` builds the
system. Only the command line reads these files, so the messages advise in its terms.
"""
