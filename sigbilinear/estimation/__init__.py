"""States from measurements and doubt about a run, as functions of matrices that know no module."""
