"""From the chosen system to what users get: the module, its bands and its report."""
