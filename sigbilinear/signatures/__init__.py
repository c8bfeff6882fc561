"""The universal bilinear system that a signature solves: its words, its matrices and its fading memory."""
