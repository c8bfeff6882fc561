"""The rollout of a dense or sparse bilinear system on the CPU."""
