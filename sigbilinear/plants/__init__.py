"""Simulated example plants, with the paper's training inputs, test inputs and error measure."""

from sigbilinear.earlier_names import keep_earlier_names
from sigbilinear.plants.benchmarks import Burgers, RCLadder
from sigbilinear.plants.reaction_diffusion import ReactionDiffusion
from sigbilinear.plants.signals import l2_error, sinusoids, white_noise

__all__ = ["Burgers", "RCLadder", "ReactionDiffusion", "l2_error", "sinusoids", "white_noise"]

keep_earlier_names()
