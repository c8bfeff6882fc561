"""States from measurements and the uncertainty of a run, as functions of matrices that know no module."""
