"""The Triton code. Sizes and options are run-time arguments, so a dtype and a tile determine each binary."""
