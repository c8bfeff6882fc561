"""The race: its recipes, their members and fits, and the workers that they run on."""
