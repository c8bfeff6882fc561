"""From the student to what users get: the module, its bands and its report."""
